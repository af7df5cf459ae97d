//! The one place that reads files which people write, as any editor saves them.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

pub const MAX_FILE_BYTES: u64 = 16 << 20;

/// Reads a file and [`decode`]s it. The error leaves the naming of the file to the caller.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let cause = format!("it is over {}, too long for a text file", crate::Size(MAX_FILE_BYTES));
        return Err(io::Error::new(ErrorKind::FileTooLarge, cause));
    }
    decode(&bytes)
}

/// Decodes UTF-8 or UTF-16, drops byte-order marks, and ends every line with `\n` alone.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let text = match bytes {
        // With no mark, UTF-16 shows by the zero half of an ASCII first character.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            not_text(&String::from_utf8_lossy(&bytes[..error.utf8_error().valid_up_to()]))
        })?,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(not_text(before));
    }
    // Files that were joined have a mark where each began.
    Ok(unify_line_ends(text.trim_start_matches('\u{feff}')).replace("\n\u{feff}", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| not_text(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(not_text(&text)) }
}

fn unify_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn not_text(before: &str) -> io::Error {
    let line = unify_line_ends(before).matches('\n').count() + 1;
    let cause = format!("line {line} is neither UTF-8 nor UTF-16 text; save the file as UTF-8");
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "name = \"Zürich 🌊\"\nid = 1\n";

    #[test]
    fn every_way_to_save_a_file_reads_alike() {
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let text = mark.to_owned() + &CLEAN.replace('\n', line_end);
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).unwrap(), CLEAN);
                }
            }
        }
    }

    #[test]
    fn files_with_marks_can_be_joined() {
        assert_eq!(decode("\u{feff}a\r\n\u{feff}b".as_bytes()).unwrap(), "a\nb");
    }

    #[test]
    fn other_encodings_are_refused_with_the_line() {
        for bytes in [&b"a\r\nZ\xfcrich"[..], b"ab\n\0\0", b"\xff\xfe\n\0a", b"\xff\xfe\n\0\0\xd8"]
        {
            assert!(decode(bytes).unwrap_err().to_string().starts_with("line 2 "), "{bytes:?}");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert_eq!(read(Path::new("/dev/zero")).unwrap_err().kind(), ErrorKind::FileTooLarge);
    }
}
