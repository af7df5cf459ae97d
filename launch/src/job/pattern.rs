//! Paths in which `%n` is a node's name, and `%%` a percent sign.

use std::path::{Path, PathBuf};

pub(super) fn expand(pattern: &Path, node: &str) -> PathBuf {
    let text = pattern.to_string_lossy();
    let parts: Vec<_> = text.split("%%").map(|part| part.replace("%n", node)).collect();
    parts.join("%").into()
}

/// Whether it differs from node to node.
pub(super) fn varies(pattern: &Path) -> bool {
    expand(pattern, "a") != expand(pattern, "b")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_two_escapes_are_replaced() {
        assert_eq!(expand("/%n/%%n/5%/%%%n".as_ref(), "n1"), Path::new("/n1/%n/5%/%n1"));
        assert!(varies("/a/%n".as_ref()) && !varies("/a/%%n".as_ref()));
    }
}
