//! Quotes around a value of `-O` or of a script, plain or as a word processor sets them.

use anyhow::{Context, Result};

const QUOTES: [&str; 2] = ["\"“”„", "'‘’"];

fn kind_of_quote(letter: char) -> Option<&'static str> {
    QUOTES.into_iter().find(|kind| kind.contains(letter))
}

/// The pieces between the `mark`s that are outside quotes. A quote opens only where a value begins.
pub fn split(text: &str, mark: char) -> impl Iterator<Item = &str> {
    let (mut open, mut last) = (None::<&str>, ' ');
    text.split(move |letter: char| {
        open = match open {
            Some(kind) => Some(kind).filter(|kind| !kind.contains(letter)),
            None => kind_of_quote(letter).filter(|_| last == '='),
        };
        if !letter.is_whitespace() {
            last = letter;
        }
        letter == mark && open.is_none()
    })
}

pub fn unquote(value: &str) -> Result<&str> {
    let mut letters = value.chars();
    let Some(kind) = letters.next().and_then(kind_of_quote) else { return Ok(value) };
    let inside = letters.as_str().strip_suffix(|letter| kind.contains(letter));
    inside.context("the value begins with a quote and does not end with one; close it")
}
