//! A scratch directory, and the command as it is run there.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use penstock_staging::{Event, Progress};
use rustix::process::geteuid;
use tempfile::TempDir;

use crate::harness::{binary, succeed};
use crate::tree;

/// Holds the directory `src`.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        let site = Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        site.sh("mkdir src");
        site
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The script finds the binary in `$PENSTOCK`.
    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.program(&["bash", "-euc", script]))
    }

    pub fn program(&self, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(&self.0);
        command.env("PENSTOCK", binary()).env_remove("PENSTOCK_CONFIG");
        command
    }

    /// `penstock cp WORDS`
    pub fn cp(&self, words: &str) -> Command {
        let mut command = self.program(&[binary().to_str().unwrap(), "cp"]);
        command.args(words.split(' '));
        command
    }

    /// As `cp`, but bound by permissions even if the tests are run by root.
    pub fn unprivileged_cp(&self, words: &str) -> Command {
        if !geteuid().is_root() {
            return self.cp(words);
        }
        let mut command = self.program(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"]);
        command.arg(binary()).arg("cp").args(words.split(' '));
        command
    }

    /// The counts of a copy that must succeed.
    pub fn copy(&self, words: &str) -> Progress {
        outcome(&succeed(self.cp(words).arg("--json")))
    }

    /// Runs one part for each pair of paths, all at once.
    pub fn copy_in_parts(&self, ends: &[(impl AsRef<Path>, impl AsRef<Path>)]) -> Vec<Progress> {
        let parts = Vec::from_iter(ends.iter().enumerate().map(|(index, (from, to))| {
            let mut part = self.cp(&format!("--json --part {index}/{}", ends.len()));
            part.args([from.as_ref(), to.as_ref()]).stdout(Stdio::piped()).spawn().unwrap()
        }));
        let outputs = Vec::from_iter(parts.into_iter().map(|it| it.wait_with_output().unwrap()));
        assert!(outputs.iter().all(|output| output.status.success()), "{outputs:?}");
        outputs.iter().map(|output| outcome(str::from_utf8(&output.stdout).unwrap())).collect()
    }

    #[track_caller]
    pub fn assert_copied(&self) {
        tree::assert_same(&self.at("src"), &self.at("dst"));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = self.program(&["chmod", "-R", "u+rwx", "."]).output();
    }
}

pub fn events(lines: &str) -> Vec<Event> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn outcome(lines: &str) -> Progress {
    let Some(Event::Done(progress)) = events(lines).pop() else { panic!("no end to:\n{lines}") };
    progress
}
