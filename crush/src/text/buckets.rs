//! Reading a bucket.

use std::collections::BTreeMap;

use super::TextError;
use super::parse::{Known, Parser};
use crate::map::MAX_DEPTH;
use crate::validate::{MAX_BUCKETS, MAX_ITEMS, at_most};
use crate::{Algorithm, Bucket, BucketId, Fault, Item, Level, Shadow, Weight};

/// An `item` line.
struct Entry {
    line: usize,
    known: Known,
    weight: Weight,
    position: Option<usize>,
}

/// What stands between a bucket's braces.
#[derive(Default)]
struct Body {
    /// Its own, and those of its shadows by class.
    ids: BTreeMap<Option<String>, BucketId>,
    algorithm: Option<Algorithm>,
    entries: Vec<Entry>,
}

impl Parser<'_> {
    pub(super) fn bucket(&mut self, level: Level) -> Result<(), TextError> {
        let (line, name) = (self.words.line, self.new_item_name()?);
        let Body { ids, algorithm, entries } = self.body(name)?;
        let algorithm = algorithm.ok_or_else(|| {
            TextError::new(line, format!("bucket {name} has no algorithm: add \"alg straw2\""))
        })?;
        let bucket = Bucket::new(name, level, algorithm, arrange(&entries)?);
        let height = 1 + entries.iter().map(|entry| entry.known.height).max().unwrap_or(0);
        (self.map.check_bucket(&bucket))
            .and(at_most("buckets one inside another", height, MAX_DEPTH))
            .and(at_most("buckets", self.map.buckets.len() + 1, MAX_BUCKETS))
            .map_err(|fault| {
                TextError::new(self.line_of(&fault, &entries).unwrap_or(line), fault)
            })?;

        let id = ids.get(&None).copied().unwrap_or_else(|| self.default_id());
        for (class, shadow_id) in ids {
            self.shadow_ids.extend(class.map(|class| (Shadow { original: id, class }, shadow_id)));
        }
        self.items.insert(name, Known { item: Item::Bucket(id), weight: bucket.weight(), height });
        self.map.buckets.insert(id, bucket);
        Ok(())
    }

    fn body(&mut self, name: &str) -> Result<Body, TextError> {
        let mut body = Body::default();
        self.words.expect("{")?;
        let expected = format!("id, alg, hash, item, or the \"}}\" that ends {name}");
        loop {
            match self.words.opening(&["id", "alg", "hash", "item", "}"], &expected)? {
                "id" => {
                    let id = self.bucket_id()?;
                    let class = if self.words.accept("class") { Some(self.class()?) } else { None };
                    if !self.used_ids.insert(id) {
                        return Err(self.taken("bucket with the id", Item::Bucket(id).number()));
                    }
                    if body.ids.insert(class, id).is_some() {
                        return Err(self.words.error(format!("{name} has two ids: remove one")));
                    }
                }
                "alg" => {
                    let algorithm = self.words.keyword(&Algorithm::NAMED)?;
                    self.words.once("alg", &mut body.algorithm, algorithm)?;
                }
                "hash" => self.words.keyword(&[("0", ()), ("rjenkins1", ())])?,
                "item" => {
                    body.entries.push(self.entry()?);
                    self.check(at_most("items in all buckets", body.entries.len(), MAX_ITEMS))?;
                }
                _ => return Ok(body),
            }
        }
    }

    fn entry(&mut self) -> Result<Entry, TextError> {
        let (line, known) = (self.words.line, self.known_item()?);
        let words = &mut self.words;
        let weight = if words.accept("weight") { words.weight()? } else { known.weight };
        let position = words.accept("pos").then(|| words.number("a position", 0..=MAX_ITEMS));
        Ok(Entry { line, known, weight, position: position.transpose()? })
    }

    fn default_id(&mut self) -> BucketId {
        while !self.stated_ids.insert(self.next_id) {
            self.next_id.0 += 1;
        }
        self.next_id
    }

    /// That of the item that the fault is about, if it is about one.
    fn line_of(&self, fault: &Fault, entries: &[Entry]) -> Option<usize> {
        let (Fault::Repeated { item, .. } | Fault::NotUniform { item, .. }) = fault else {
            return None;
        };
        let item = self.items.get(item.as_str())?.item;
        entries.iter().rfind(|entry| entry.known.item == item).map(|entry| entry.line)
    }
}

/// Items with a position take it, and the others fill what is left in their order.
fn arrange(entries: &[Entry]) -> Result<Vec<(Item, Weight)>, TextError> {
    let mut slots = vec![None; entries.len()];
    for entry in entries {
        let Some(position) = entry.position else { continue };
        let Some(slot @ None) = slots.get_mut(position) else {
            let cure = format!("give each item its own, from 0 to {}", entries.len() - 1);
            let complaint = format!("pos {position} is taken or past the end: {cure}");
            return Err(TextError::new(entry.line, complaint));
        };
        *slot = Some(entry);
    }
    let mut loose = entries.iter().filter(|entry| entry.position.is_none());
    let entries = slots.into_iter().filter_map(|slot| slot.or_else(|| loose.next()));
    Ok(entries.map(|entry| (entry.known.item, entry.weight)).collect())
}
