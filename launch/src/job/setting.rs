//! `--set`: any key of the configuration, for every daemon.

use std::str::FromStr;

use toml::{Table, Value};

use crate::Error;

/// Keys by which the agents find, reach and remove what they start.
const RESERVED: &[&str] =
    &["id", "name", "listen", "device", "data", "join", "export", "keys", "client_key"];
const LISTS: &[&str] = &["monitor", "osd", "proxy", "pool", "filesystem"];

/// It reads as `KEY=VALUE`, `TABLE.KEY=VALUE` or `TABLE.NAME.KEY=VALUE`.
#[derive(Clone, Debug)]
pub struct Setting {
    table: Option<String>,
    /// The name or id of one table in a list. With none, it is for them all.
    member: Option<String>,
    key: String,
    value: Value,
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let usage = || "give a key and a value, such as io=epoll or osd.cache=1G".to_owned();
        let (path, value) = text.split_once('=').ok_or_else(usage)?;
        let (table, member, key) = match path.split('.').map(str::trim).collect::<Vec<_>>()[..] {
            [key] => (None, None, key),
            [table, key] => (Some(table), None, key),
            [table, member, key] if LISTS.contains(&table) => (Some(table), Some(member), key),
            _ => return Err(usage()),
        };
        if RESERVED.contains(&key) || table.is_none() && LISTS.contains(&key) {
            return Err(format!("the job chooses {} itself", path.escape_debug()));
        }
        Ok(Self {
            table: table.map(Into::into),
            member: member.map(Into::into),
            key: key.into(),
            value: read_value(value.trim()),
        })
    }
}

/// TOML, but text needs no quotes, and `true` and `false` may have any case.
fn read_value(text: &str) -> Value {
    let switch = text.to_ascii_lowercase().parse().map(Value::Boolean);
    switch.or_else(|_| text.parse()).unwrap_or_else(|_| text.into())
}

impl Setting {
    pub(super) fn apply(&self, top: &mut Table) -> Result<(), Error> {
        let tables = match self.table.as_deref() {
            None => vec![top],
            Some(name) if LISTS.contains(&name) => {
                let list = top.get_mut(name).and_then(Value::as_array_mut).into_iter().flatten();
                list.filter_map(Value::as_table_mut).filter(|table| self.is_for(table)).collect()
            }
            Some(name) => {
                Vec::from_iter(top.entry(name).or_insert(Table::new().into()).as_table_mut())
            }
        };
        if tables.is_empty() {
            let place: Vec<_> = self.table.iter().chain(&self.member).cloned().collect();
            let cause = format!("--set names {}, and this job has no such table", place.join("."));
            return Err(Error::Options(cause));
        }
        for table in tables {
            table.insert(self.key.clone(), self.value.clone());
        }
        Ok(())
    }

    fn is_for(&self, table: &Table) -> bool {
        self.member.as_deref().is_none_or(|member| {
            table.get("name").and_then(Value::as_str) == Some(member)
                || table.get("id").is_some_and(|id| id.to_string() == member)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_reaches_every_table_of_a_list_or_the_named_one() {
        let mut top: Table = "osd = [{ id = 0 }, { id = 1 }]".parse().unwrap();
        for text in ["io=epoll", "healing.grace=9s", "osd.pin = False", "osd.1.weight=2"] {
            text.parse::<Setting>().unwrap().apply(&mut top).unwrap();
        }
        let expected = "io = 'epoll'\nhealing.grace = '9s'\n\
            osd = [{ id = 0, pin = false }, { id = 1, pin = false, weight = 2 }]";
        assert_eq!(top, expected.parse().unwrap());
        for text in ["osd.2.weight=2", "pool.groups=16", "io.deep=1"] {
            assert!(text.parse::<Setting>().unwrap().apply(&mut top).is_err(), "{text}");
        }
        assert!("osd.device=/dev/sda".parse::<Setting>().is_err());
    }
}
