//! What the environment asks for, as it was when the program started.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

const STRAIGHT_VARIABLE: &str = "PENSTOCK_PRELOAD_STRAIGHT";
const VERBOSE_VARIABLE: &str = "PENSTOCK_PRELOAD_VERBOSE";
pub const CONFIG_VARIABLE: &str = "PENSTOCK_CONFIG";

static SETTINGS: OnceLock<Settings> = OnceLock::new();

struct Settings {
    straight: Straight,
    config: Option<PathBuf>,
    is_verbose: bool,
}

/// When to go straight to the OSDs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Straight {
    Never,
    /// For descriptors that have read much, and writes that are too long for a lane.
    Auto,
    Always,
}

pub fn load() {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let straight = match variable(STRAIGHT_VARIABLE) {
        None => Straight::Auto,
        Some(word) if word == "auto" => Straight::Auto,
        Some(word) if word == "never" => Straight::Never,
        Some(word) if word == "always" => Straight::Always,
        Some(word) => {
            say(&format!("{STRAIGHT_VARIABLE} is {word:?}; set it to auto, always or never"));
            Straight::Auto
        }
    };
    let config = variable(CONFIG_VARIABLE).and_then(|file| std::path::absolute(file).ok());
    let is_verbose = variable(VERBOSE_VARIABLE).is_some();
    SETTINGS.get_or_init(|| Settings { straight, config, is_verbose });
}

pub fn straight() -> Straight {
    SETTINGS.get().map_or(Straight::Never, |settings| settings.straight)
}

pub fn config() -> Option<&'static Path> {
    SETTINGS.get()?.config.as_deref()
}

/// Says why the process has no client, if the user has asked to know.
pub fn explain(cause: impl FnOnce() -> String) {
    if SETTINGS.get().is_some_and(|settings| settings.is_verbose) {
        say(&format!("nothing goes straight to the OSDs: {}", cause()));
    }
}

fn say(text: &str) {
    let _ = io::stderr().write_all(format!("penstock preload: {text}\n").as_bytes());
}
