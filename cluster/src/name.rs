//! The names of clusters, pools, file systems, hosts, racks and device classes.

const MAX_NAME_BYTES: usize = 64;

/// Accepts names that are safe in a path, a log line and a command line.
pub fn check(name: &str) -> Result<(), String> {
    let is_plain = |letter: char| letter.is_alphanumeric() || "._-".contains(letter);
    if name.len() <= MAX_NAME_BYTES
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(is_plain)
    {
        return Ok(());
    }
    Err(format!(
        "\"{}\" is not a name; use up to {MAX_NAME_BYTES} bytes of letters, digits, dots, dashes \
         and underscores, beginning with a letter or digit",
        name.escape_debug().take(2 * MAX_NAME_BYTES).collect::<String>()
    ))
}

/// A device class goes into the text of a CRUSH map as it is, and that takes only ASCII.
pub(crate) fn check_class(name: &str) -> Result<(), String> {
    check(name)?;
    let refusal = || format!("\"{name}\" is not a device class; use only ASCII, as in \"ssd\"");
    name.is_ascii().then_some(()).ok_or_else(refusal)
}
