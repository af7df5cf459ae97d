//! Where a client looks for the keys of encrypted datasets.

use std::env;
use std::path::PathBuf;

use penstock_auth::{DatasetKey, Fingerprint, WrappedKey};
use penstock_cluster::Config;

use super::key_file;
use crate::Error;

/// Names key files, with colons between them.
pub const DATASET_KEY_VARIABLE: &str = "PENSTOCK_DATASET_KEY";

/// The default has none, and is what daemons have.
#[derive(Clone, Debug, Default)]
pub struct Keyring {
    files: Vec<PathBuf>,
    /// It gives each dataset's usual file.
    config: Option<Config>,
}

impl Keyring {
    /// The files of [`DATASET_KEY_VARIABLE`], and then [`Config::dataset_key_file`].
    pub fn usual(config: &Config) -> Self {
        let named = env::var_os(DATASET_KEY_VARIABLE).unwrap_or_default();
        let files = env::split_paths(&named).filter_map(|file| std::path::absolute(file).ok());
        Self { files: files.collect(), config: Some(config.clone()) }
    }

    pub fn only(file: PathBuf) -> Self {
        Self { files: vec![file], config: None }
    }

    /// The first file that opens the dataset of this name, and the key that it gives.
    pub fn open(&self, name: &str, wrapped: &WrappedKey) -> Result<(PathBuf, DatasetKey), Error> {
        let usual = self.config.as_ref().map(|config| config.dataset_key_file(name));
        let usual = usual.filter(|file| file.symlink_metadata().is_ok());
        let mut causes = Vec::new();
        for file in self.files.iter().chain(&usual) {
            match key_file::read(file).map(|it| (wrapped.open(&it), Fingerprint::of(&it))) {
                Ok((Some(key), _)) => return Ok((file.clone(), key)),
                Ok((None, other)) => {
                    causes.push(format!("the key file {} has the key {other}", file.display()));
                }
                Err(error) => causes.push(error.to_string()),
            }
        }
        if causes.is_empty() {
            causes.push(format!("no key file was given; set {DATASET_KEY_VARIABLE} to its path"));
        }
        let (filesystem, cause) = (name.into(), causes.join(", and "));
        Err(Error::NoKey { filesystem, needed: wrapped.fingerprint, cause })
    }
}
