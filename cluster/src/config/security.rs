//! The `[security]` table: whether peers must prove a key, and where the keys are.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use penstock_auth::Principals;

use super::duration::DAY_MS;
use super::section::{Field, Result, Section, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Security {
    pub mode: Protection,
    /// The folder with the daemons' keys, and the administrator's.
    pub keys: PathBuf,
    /// What clients use in place of the administrator's key.
    pub client_key: Option<PathBuf>,
    pub ticket_lifetime: Duration,
    /// Whom a map without principals is given. A monitor has them from its key, not from the file.
    pub founders: Principals,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// Peers are admitted by address, and may do anything.
    None,
    #[default]
    Authenticate,
    Encrypt,
}

pub(super) fn security(source: &Source, top: &Section) -> Result<Security> {
    let known = ["mode", "keys", "client_key", "ticket_lifetime"];
    let mut security = Security {
        mode: Protection::default(),
        keys: source.folder.join("keys"),
        client_key: None,
        ticket_lifetime: Duration::from_millis(DAY_MS / 2),
        founders: Principals::new(),
    };
    if let Some(section) = top.optional("security", |field| field.section(&known))? {
        let lifetime = |field: &Field| field.duration(4000..=30 * DAY_MS);
        security = Security {
            mode: section.optional("mode", Field::parsed)?.unwrap_or(security.mode),
            keys: section.optional("keys", Field::path)?.unwrap_or(security.keys),
            client_key: section.optional("client_key", Field::path)?,
            ticket_lifetime: (section.optional("ticket_lifetime", lifetime)?)
                .unwrap_or(security.ticket_lifetime),
            ..security
        };
    }
    Ok(security)
}

impl FromStr for Protection {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        [Self::Authenticate, Self::Encrypt, Self::None]
            .into_iter()
            .find(|mode| mode.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("unknown mode {text:?}: use authenticate, encrypt or none"))
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Authenticate => "authenticate",
            Self::Encrypt => "encrypt",
        })
    }
}
