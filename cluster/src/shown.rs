//! Text that somebody else chose, made fit for a terminal, a log or a command line.

use std::fmt::{self, Display, Write};

/// Whether it could end a line, drive a terminal, hide, or reorder the text around it.
fn is_unruly(letter: char) -> bool {
    letter.is_control()
        || matches!(
            letter,
            '\u{61c}'
                | '\u{200b}'
                | '\u{200e}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{2069}'
                | '\u{feff}'
        )
}

/// The text on one line, with `\n`, `\u{1b}` and the like for what does not print.
pub fn line(text: impl Display) -> String {
    let mut line = String::new();
    for letter in text.to_string().chars() {
        match is_unruly(letter) {
            true => line.extend(letter.escape_default()),
            false => line.push(letter),
        }
    }
    line
}

/// A message that may have several lines. All but the first are indented, so that none of them
/// passes for a message of its own.
pub fn message(text: impl Display) -> String {
    let text = text.to_string();
    let lines = text.split('\n').map(line).reduce(|all, next| {
        let indent = if next.is_empty() || next.starts_with(' ') { "" } else { "  " };
        all + "\n" + indent + &next
    });
    lines.unwrap_or_default()
}

/// The same JSON, with escapes for the unruly characters that JSON lets a string hold.
pub fn json(json: impl Display) -> String {
    let mut safe = String::new();
    for letter in json.to_string().chars() {
        match letter >= '\x7f' && is_unruly(letter) {
            true => safe += &format!("\\u{:04x}", u32::from(letter)),
            false => safe.push(letter),
        }
    }
    safe
}

/// The bytes as one word for a shell, on one line.
pub fn word(bytes: impl AsRef<[u8]>) -> String {
    let quoted = printable(bytes.as_ref()).and_then(|text| shlex::try_quote(text).ok());
    quoted.map_or_else(|| DollarQuoted(bytes.as_ref()).to_string(), Into::into)
}

/// A name for a listing: as it is if that is clear, and otherwise as a shell takes it. No two
/// names give the same text.
pub fn name(bytes: &[u8]) -> String {
    let clear = printable(bytes).filter(|text| text.trim() == *text && !text.starts_with("$'"));
    clear.map_or_else(|| DollarQuoted(bytes).to_string(), Into::into)
}

fn printable(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains(is_unruly))
}

/// `$'...'`, which `shlex` does not write. It has no quote inside, so it is one harmless word even
/// to a shell that lacks the form. An escape is octal, since a hexadecimal one has no fixed length.
struct DollarQuoted<'a>(&'a [u8]);

impl Display for DollarQuoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let octal = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\{byte:03o}"))
        };
        f.write_str("$'")?;
        for chunk in self.0.utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter {
                    '\n' | '\r' | '\t' | '\\' => write!(f, "{}", letter.escape_default())?,
                    _ if letter == '\'' || is_unruly(letter) => {
                        octal(f, letter.encode_utf8(&mut [0; 4]).as_bytes())?
                    }
                    _ => f.write_char(letter)?,
                }
            }
            octal(f, chunk.invalid())?;
        }
        f.write_str("'")
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_line_keeps_every_script_and_no_control() {
        assert_eq!(line("Zürich 한글 👩\u{200d}🎨 \"a\\b\""), "Zürich 한글 👩\u{200d}🎨 \"a\\b\"");
        assert_eq!(line("a\r\n\x1b[2J\u{9b}\u{202e}"), r"a\r\n\u{1b}[2J\u{9b}\u{202e}");
    }

    #[test]
    fn no_later_line_of_a_message_begins_at_the_margin() {
        assert_eq!(message("a\npenstock: b\rc\n\n    d"), "a\n  penstock: b\\rc\n\n    d");
    }

    #[test]
    fn json_keeps_its_own_line_ends() {
        assert_eq!(json("[\n\"é\u{9b}\u{202e}\"]"), "[\n\"é\\u009b\\u202e\"]");
    }

    #[test]
    fn a_name_is_quoted_only_if_it_would_mislead() {
        let names = [&b"a b\\n"[..], b"a b\n", b"a ", b"\xff1", b"$'a '"].map(name);
        assert_eq!(names, [r"a b\n", r"$'a b\n'", "$'a '", r"$'\3771'", r"$'$\047a \047'"]);
    }

    #[test]
    fn a_shell_reads_a_word_back_whole() {
        let every_byte = Vec::from_iter(1..=255);
        for bytes in [&b""[..], b"it's $(false) `x` *!", "é\u{202e}7'".as_bytes(), &every_byte] {
            let script = format!("printf '<%s>' {}", word(bytes));
            assert_eq!(line(&script), script);
            let said = Command::new("bash").args(["-c", &script]).output().unwrap().stdout;
            assert_eq!(said, [b"<", bytes, b">"].concat());
        }
    }
}
