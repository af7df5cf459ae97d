//! From bytes to words. The format does not care where lines end, but its reader does.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::{MAX_TEXT_BYTES, TextError};
use crate::validate::{MAX_ITEMS, at_most};
use crate::{Fault, Weight, is_name};

const BRACKETS: [char; 4] = ['{', '}', '[', ']'];
const LINE_ENDS: [char; 2] = ['\n', '\r'];
const QUOTED_CHARS: usize = 60;
/// Below this Jaro-Winkler similarity, a suggestion misleads.
const LEAST_LIKENESS: f64 = 0.8;

/// Reads UTF-8, or UTF-16. Only comments can hold more than ASCII, so what is lost of another
/// encoding does not matter.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        Ok(String::from_utf16_lossy(&units).into())
    };
    let refuse = |complaint: &str| Err(TextError::new(1, complaint));
    match bytes {
        _ if bytes.len() > MAX_TEXT_BYTES => refuse("a map's text may have 64 MiB at most"),
        [0, 0, 1, 0, ..] => refuse("this map is compiled: turn it into text with \"crushtool -d\""),
        // With no mark, UTF-16 shows by the zero half of an ASCII first character.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => wide(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => wide(bytes, u16::from_be_bytes),
        [0, ..] | [_, 0, ..] => refuse("this is not UTF-8 text: save the map as UTF-8"),
        [b'{', ..] => refuse("this looks like JSON: give the text that \"crushtool -d\" prints"),
        _ => Ok(String::from_utf8_lossy(bytes)),
    }
}

#[derive(Clone)]
pub(super) struct Words<'a> {
    rest: &'a str,
    /// That of the last word taken.
    pub line: usize,
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let is_blank = |it: char| it.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&it);
        let (mut rest, mut line) = (self.rest, self.line);
        let length = loop {
            let first = rest.chars().next()?;
            let skipped = match first {
                '#' => rest.find(LINE_ENDS)?,
                _ if is_blank(first) => first.len_utf8(),
                _ if BRACKETS.contains(&first) => break 1,
                _ => {
                    let end = rest.find(|it| is_blank(it) || it == '#' || BRACKETS.contains(&it));
                    break end.unwrap_or(rest.len());
                }
            };
            line += usize::from(LINE_ENDS.contains(&first) && !rest.starts_with("\r\n"));
            rest = &rest[skipped..];
        };
        (self.rest, self.line) = (&rest[length..], line);
        Some(&rest[..length])
    }
}

impl<'a> Words<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1 }
    }

    pub fn error(&self, complaint: impl ToString) -> TextError {
        TextError::new(self.line, complaint)
    }

    /// Takes the next word if it is this one, in any case.
    pub fn accept(&mut self, word: &str) -> bool {
        let mut after = self.clone();
        let is_next = after.next().is_some_and(|next| next.eq_ignore_ascii_case(word));
        if is_next {
            *self = after;
        }
        is_next
    }

    pub fn expect(&mut self, word: &str) -> Result<(), TextError> {
        self.value(format_args!("\"{word}\""), |next| next.eq_ignore_ascii_case(word).then_some(()))
    }

    /// Takes the word that begins a line of a block, and returns it as `keywords` spells it.
    pub fn opening(
        &mut self,
        keywords: &[&'static str],
        expected: impl Display,
    ) -> Result<&'static str, TextError> {
        let word = self.next();
        let is_it = |keyword: &&str| word.is_some_and(|word| word.eq_ignore_ascii_case(keyword));
        let found = keywords.iter().copied().find(is_it);
        found.ok_or_else(|| self.unexpected(word, format!("{expected}{}", hint(word, keywords))))
    }

    /// What to add to a complaint about the next word, if that is on this line.
    pub fn hint(&self, known: impl IntoIterator<Item = impl AsRef<str>>) -> String {
        let mut after = self.clone();
        hint(after.next().filter(|_| after.line == self.line), known)
    }

    /// What `read` makes of the next word. If that is missing from its line, the line is blamed.
    pub fn value<T>(
        &mut self,
        expected: impl Display,
        read: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<T, TextError> {
        let (line, word) = (self.line, self.next());
        word.and_then(read).ok_or_else(|| match word {
            Some(_) if self.line > line => {
                TextError::new(line, format!("the line ends too soon: add {expected}"))
            }
            _ => self.unexpected(word, expected),
        })
    }

    pub fn unexpected(&self, word: Option<&str>, expected: impl Display) -> TextError {
        self.error(match word {
            Some(word) => format!("found {:?} where there should be {expected}", clip(word)),
            None => format!("the text ends where there should be {expected}"),
        })
    }

    pub fn name(&mut self) -> Result<&'a str, TextError> {
        let word = self.value("a name", |word| (!word.starts_with(BRACKETS)).then_some(word))?;
        is_name(word).then_some(word).ok_or_else(|| self.error(Fault::Name(clip(word))))
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        what: &str,
        range: RangeInclusive<T>,
    ) -> Result<T, TextError> {
        let (least, most) = (range.start(), range.end());
        self.value(format_args!("{what}, a whole number from {least} to {most}"), |word| {
            word.parse().ok().filter(|number| range.contains(number))
        })
    }

    pub fn weight(&mut self) -> Result<Weight, TextError> {
        self.value("a weight from 0 to 65535, such as 1.5", |word| word.parse().ok())
    }

    pub fn keyword<T: Copy>(&mut self, named: &[(&str, T)]) -> Result<T, TextError> {
        if let Some(&(_, value)) = named.iter().find(|(name, _)| self.accept(name)) {
            return Ok(value);
        }
        let names = || named.iter().map(|(name, _)| name);
        self.value(either(names()) + &self.hint(names()), |_| None)
    }

    /// Fills the slot of what a text gives once. To say the same again is no fault.
    pub fn once<T: PartialEq>(
        &self,
        what: &str,
        slot: &mut Option<T>,
        value: T,
    ) -> Result<(), TextError> {
        match slot.replace(value) {
            Some(earlier) if Some(&earlier) != slot.as_ref() => {
                Err(self.error(format!("{what} has another value above: remove one of them")))
            }
            _ => Ok(()),
        }
    }

    /// The entries between `[` and `]`.
    pub fn list<T>(
        &mut self,
        mut entry: impl FnMut(&mut Self) -> Result<T, TextError>,
    ) -> Result<Vec<T>, TextError> {
        self.expect("[")?;
        let mut entries = Vec::new();
        while !self.accept("]") {
            entries.push(entry(self)?);
            at_most("entries in a list", entries.len(), MAX_ITEMS).map_err(|it| self.error(it))?;
        }
        Ok(entries)
    }
}

/// Lists the first few: `a, b or c`.
pub(super) fn either(names: impl IntoIterator<Item = impl ToString>) -> String {
    let mut names: Vec<_> = names.into_iter().take(16).map(|name| name.to_string()).collect();
    match names.pop() {
        Some(last) if !names.is_empty() => format!("{} or {last}", names.join(", ")),
        last => last.unwrap_or_else(|| "none".into()),
    }
}

/// `; did you mean X?`, if one of `known` is much like the word, and otherwise nothing.
pub(super) fn hint(word: Option<&str>, known: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let word = clip(word.unwrap_or_default()).to_lowercase();
    let likeness = |known: &str| strsim::jaro_winkler(&word, &known.to_lowercase());
    let rated = known.into_iter().map(|known| (likeness(known.as_ref()), known));
    match rated.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((LEAST_LIKENESS.., nearest)) => format!("; did you mean {}?", nearest.as_ref()),
        _ => String::new(),
    }
}

fn clip(word: &str) -> String {
    word.chars().take(QUOTED_CHARS).collect()
}
