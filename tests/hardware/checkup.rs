//! Running `penstock doctor` in odd surroundings, and reading what it finds.

use std::process::Command;

use serde_json::Value;

use crate::harness::{assert_contains, penstock};

pub struct Checkup(Value);

impl Checkup {
    /// Also asserts what holds of every run: the exit status, and a cure for every complaint.
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let output = command.arg("--json").output().unwrap();
        let checkup =
            Self(serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}")));
        let has_failed = checkup.findings().iter().any(|finding| finding["verdict"] == "failed");
        assert_eq!(output.status.code(), Some(has_failed.into()), "{:#}", checkup.0);
        assert_eq!(checkup.0["verdict"] == "failed", has_failed);
        for finding in checkup.findings() {
            let is_complaint = finding["verdict"] == "failed" || finding["verdict"] == "warning";
            assert_eq!(finding["cure"].is_string(), is_complaint, "{finding}");
        }
        checkup
    }

    pub fn findings(&self) -> &[Value] {
        self.0["findings"].as_array().unwrap()
    }

    /// Some finding about a subject that ends so has this verdict, and `words` in its detail or cure.
    #[track_caller]
    pub fn says(&self, subject: &str, verdict: &str, words: &str) -> &Self {
        let about = self.findings().iter().filter(|finding| {
            finding["subject"].as_str().unwrap().ends_with(subject) && finding["verdict"] == verdict
        });
        let said: String = about.map(Value::to_string).collect();
        assert!(!said.is_empty(), "{subject} is not {verdict} in {:#}", self.0);
        assert_contains(&said, words);
        self
    }
}

pub fn doctor(checks: &str) -> Command {
    penstock(&["doctor", "--only", checks])
}

/// `command` as the last words of another, such as `taskset`.
pub fn under(wrapper: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => outer.env(name, value),
            None => outer.env_remove(name),
        };
    }
    outer
}

/// `command` in a mount namespace of its own, once `mounts` has run there.
pub fn after_mounting(mounts: &str, command: &Command) -> Command {
    let script = format!("{mounts} && exec \"$@\"");
    under(&["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"], command)
}
