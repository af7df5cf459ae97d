//! Who hears what the supervisor has to say.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use penstock_cluster::shown;
use serde::{Deserialize, Serialize};

use super::{Environment, Notice, protocol};

const MAX_CALLERS: usize = 16;
/// A caller that has been suspended must not hold up the job.
const WRITE_LIMIT: Duration = Duration::from_secs(1);

pub(super) enum Audience<'a> {
    /// The user of `job run`.
    Here(&'a mut dyn FnMut(Notice)),
    /// `job start`, later `job stop`, and nobody in between.
    Callers(Vec<UnixStream>),
}

/// From a supervisor in the background to its callers.
#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    Notice(Notice),
    Ready(Environment),
    Ended(Result<(), String>),
}

impl Audience<'_> {
    pub fn say(&mut self, text: impl Into<String>) {
        self.send(Message::Notice(Notice::Text(text.into())));
    }

    pub fn send(&mut self, message: Message) {
        match (self, message) {
            (Self::Here(show), Message::Notice(notice)) => show(notice),
            (Self::Here(_), _) => {}
            (Self::Callers(callers), message) => {
                let line = protocol::line(&message);
                callers.retain_mut(|caller| caller.write_all(line.as_bytes()).is_ok());
                if let Message::Notice(Notice::Text(text)) | Message::Ended(Err(text)) = message
                    && callers.is_empty()
                {
                    let _ = writeln!(io::stderr(), "penstock: {}", shown::message(text));
                }
            }
        }
    }

    pub fn admit(&mut self, caller: UnixStream) {
        if let Self::Callers(callers) = self
            && callers.len() < MAX_CALLERS
            && caller.set_write_timeout(Some(WRITE_LIMIT)).is_ok()
        {
            callers.push(caller);
        }
    }

    /// Whether the last message reached nobody.
    pub fn has_left(&self) -> bool {
        matches!(self, Self::Callers(callers) if callers.is_empty())
    }

    pub fn dismiss(&mut self) {
        if let Self::Callers(callers) = self {
            callers.clear();
        }
    }
}
