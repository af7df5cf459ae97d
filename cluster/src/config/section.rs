//! Tables and values of a TOML file that remember where they stand, so that errors can say.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::ConfigError;
use crate::{Size, name, nearest, parse_size};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

/// TOML puts these into whatever table is open where they stand.
const TOP_LEVEL_KEYS: [&str; 4] = ["transport", "allow", "io", "export"];

pub(super) struct Source<'a> {
    pub file: &'a Path,
    /// What relative paths start from.
    pub folder: &'a Path,
    pub text: &'a str,
}

impl<'a> Source<'a> {
    pub fn parse(&self) -> Result<Spanned<DeValue<'a>>> {
        let table = DeTable::parse(self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_at(offset) - 1).unwrap_or_default();
            let key = line.split_once('=').map(|(key, _)| key.trim().to_owned());
            let mut cause = format!("this is not valid TOML: {}", error.message());
            if let Some(stray) = line.chars().find(|&letter| passes_for_ascii(letter)) {
                let code = u32::from(stray);
                cause += &format!("; retype the line's U+{code:04X} as a plain space or quote");
            }
            self.error(offset, key, cause)
        })?;
        Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
    }

    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn error(&self, offset: usize, key: Option<String>, cause: String) -> ConfigError {
        ConfigError { file: self.file.into(), line: Some(self.line_at(offset)), key, cause }
    }
}

#[derive(Clone)]
pub(super) struct Field<'a> {
    pub source: &'a Source<'a>,
    /// With the names of the tables that it is in, as in `osd.listen`.
    pub key: String,
    pub value: &'a Spanned<DeValue<'a>>,
}

/// A table with no unknown key.
pub(super) struct Section<'a> {
    whole: Field<'a>,
    table: &'a DeTable<'a>,
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        Some(Field {
            source: self.whole.source,
            key: self.path_of(key),
            value: self.table.get(key)?,
        })
    }

    pub fn required(&self, key: &str) -> Result<Field<'a>> {
        self.get(key).ok_or_else(|| self.error(key, "this key is required"))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// The `[[key]]` tables, of which there may be none and up to `most`.
    pub fn list(&self, key: &str, known: &[&str], most: usize) -> Result<Vec<Self>> {
        let tables = self.get(key).map(|field| field.items()).unwrap_or_default();
        if let Some(extra) = tables.get(most) {
            return Err(extra.error(format!("this version supports at most {most} [[{key}]]")));
        }
        tables.iter().map(|table| table.section(known)).collect()
    }

    /// Points at the key if it is there, and otherwise at the head of the table.
    pub fn error(&self, key: &str, cause: impl Display) -> ConfigError {
        let offset = self.table.get(key).unwrap_or(self.whole.value).span().start;
        self.whole.source.error(offset, Some(self.path_of(key)), cause.to_string())
    }

    fn path_of(&self, key: &str) -> String {
        match self.whole.key.as_str() {
            "" => key.into(),
            table => format!("{table}.{key}"),
        }
    }
}

impl<'a> Field<'a> {
    pub fn line(&self) -> usize {
        self.source.line_at(self.value.span().start)
    }

    pub fn error(&self, cause: impl Display) -> ConfigError {
        self.source.error(self.value.span().start, Some(self.key.clone()), cause.to_string())
    }

    fn expected(&self, what: &str) -> ConfigError {
        self.error(format!("expected {what}, not this {}", self.value.get_ref().type_str()))
    }

    pub fn section(&self, known: &[&str]) -> Result<Section<'a>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        let section = Section { whole: self.clone(), table };
        let unknown = table.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            Some(key) => Err(section.error(key.get_ref(), suggestion(key.get_ref(), known))),
            None => Ok(section),
        }
    }

    /// The items of a list. A lone value counts as a list of one.
    pub fn items(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self.clone() }).collect(),
            None => vec![self.clone()],
        }
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self) -> Result<T> {
        self.text()?.trim().parse().map_err(|error| self.error(error))
    }

    pub fn name(&self) -> Result<String> {
        let text = self.text()?.trim();
        name::check(text).map_err(|cause| self.error(cause))?;
        Ok(text.into())
    }

    pub fn class(&self) -> Result<String> {
        let text = self.text()?.trim();
        name::check_class(text).map_err(|cause| self.error(cause))?;
        Ok(text.into())
    }

    /// It may begin with `~/`, so that one file leads each user to a folder of their own.
    pub fn path(&self) -> Result<PathBuf> {
        let text = self.text()?;
        let is_stray = |letter: char| letter.is_whitespace() || passes_for_ascii(letter);
        let (start, rest) = match text.split_once('/').unwrap_or((text, "")) {
            _ if text.is_empty() => return Err(self.error("the path is empty")),
            _ if text.trim_matches(is_stray) != text => {
                let cure = "begins or ends with a space or a curly quote; take that off";
                return Err(self.error(format!("{text:?} {cure}")));
            }
            ("~", rest) => {
                let homeless = || self.error("this user has no home folder; write the path out");
                (std::env::home_dir().ok_or_else(homeless)?, rest.trim_start_matches('/'))
            }
            (first, _) if first.starts_with(['~', '$']) => {
                return Err(self.error(format!(
                    "{first:?} is not expanded; write the path out, or put ./ before it"
                )));
            }
            _ => (self.source.folder.into(), text),
        };
        Ok(start.join(rest).components().collect())
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false"))
    }

    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let integer =
            self.value.get_ref().as_integer().ok_or_else(|| self.expected("a whole number"))?;
        let number = i128::from_str_radix(integer.as_str(), integer.radix()).ok();
        number
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                self.error(format!(
                    "it must be from {} to {}, not {integer}",
                    range.start(),
                    range.end()
                ))
            })
    }

    pub fn number(&self) -> Result<f64> {
        match self.value.get_ref() {
            DeValue::Float(float) => float.as_str().parse().map_err(|error| self.error(error)),
            DeValue::Integer(_) => self.integer(i32::MIN..=i32::MAX).map(f64::from),
            _ => Err(self.expected("a number")),
        }
    }

    pub fn size(&self, range: RangeInclusive<u64>) -> Result<u64> {
        let bytes = match self.value.get_ref() {
            DeValue::Integer(_) => self.integer(0..=u64::MAX)?,
            DeValue::String(text) => parse_size(text).map_err(|error| self.error(error))?,
            _ => return Err(self.expected("a size such as \"128MiB\"")),
        };
        if !range.contains(&bytes) {
            let (least, most) = (Size(*range.start()), Size(*range.end()));
            return Err(
                self.error(format!("it must be from {least} to {most}, not {}", Size(bytes)))
            );
        }
        Ok(bytes)
    }
}

fn suggestion(key: &str, known: &[&str]) -> String {
    if TOP_LEVEL_KEYS.contains(&key) {
        return "unknown key in this table; in a configuration it goes above the first one".into();
    }
    match nearest(key, known.iter().copied()) {
        Some(nearest) => format!("unknown key; did you mean \"{nearest}\"?"),
        None => format!("unknown key; the keys here are {}", known.join(", ")),
    }
}

/// The spaces and quotation marks that come with text pasted from a page.
fn passes_for_ascii(letter: char) -> bool {
    !letter.is_ascii() && (letter.is_whitespace() || "\u{200b}\u{feff}‘’“”„".contains(letter))
}
