//! Reading a map: its statements, and the three kinds of them that take one line.

use std::collections::{BTreeMap, BTreeSet};

use super::TextError;
use super::words::{Words, decode, either, hint};
use crate::classes::ShadowIds;
use crate::validate::{MAX_CLASSES, MAX_DEVICES, MAX_ID, at_most};
use crate::{BucketId, Device, DeviceId, Fault, Item, Level, Map, Tunables, Weight};

const STATEMENTS: [&str; 5] = ["tunable", "device", "type", "rule", "choose_args"];
/// Tunables of Ceph 19 that only its `msr` rules heed.
const IDLE_TUNABLES: [&str; 2] = ["msr_descents", "msr_collision_tries"];

pub(super) struct Parser<'a> {
    pub words: Words<'a>,
    pub map: Map,
    pub items: BTreeMap<&'a str, Known>,
    pub levels: BTreeMap<&'a str, Level>,
    /// In the order of their first mention, which decides the ids of their shadows.
    pub classes: Vec<String>,
    pub shadow_ids: ShadowIds,
    /// The ids that the text gives anywhere, and so no bucket gets by default.
    pub stated_ids: BTreeSet<BucketId>,
    /// The ids given so far.
    pub used_ids: BTreeSet<BucketId>,
    /// No bucket gets a lower id by default.
    pub next_id: BucketId,
    stated_tunables: BTreeMap<&'static str, Option<u32>>,
    is_hierarchy_closed: bool,
}

/// A device or bucket that has been defined.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub item: Item,
    /// What it weighs in a bucket that does not say.
    pub weight: Weight,
    /// Of the buckets from it down.
    pub height: usize,
}

impl Map {
    /// Reads Ceph's text. What that leaves out is filled in as `crushtool` would.
    pub fn parse(text: &[u8]) -> Result<Self, TextError> {
        let text = decode(text)?;
        let mut parser = Parser::new(Words::new(&text));
        while let Some(word) = parser.words.next() {
            parser.statement(word)?;
        }
        parser.close_hierarchy()?;
        let Parser { mut map, words, .. } = parser;
        if map.buckets.is_empty() && map.devices.is_empty() {
            return Err(words.error("the text has no device or bucket: give a whole CRUSH map"));
        }
        map.cut_straws();
        map.validate().map_err(|fault| words.error(fault))?;
        Ok(map)
    }
}

impl<'a> Parser<'a> {
    fn new(words: Words<'a>) -> Self {
        let pairs = words.clone().zip(words.clone().skip(1));
        let numbers = pairs
            .filter(|pair| pair.0.eq_ignore_ascii_case("id"))
            .filter_map(|pair| pair.1.parse().ok());
        Self {
            stated_ids: numbers.map(|number: i32| BucketId(!number as u32)).collect(),
            words,
            map: Map { tunables: Tunables::LEGACY, ..Map::default() },
            items: BTreeMap::new(),
            levels: BTreeMap::new(),
            classes: Vec::new(),
            shadow_ids: ShadowIds::new(),
            used_ids: BTreeSet::new(),
            next_id: BucketId(0),
            stated_tunables: BTreeMap::new(),
            is_hierarchy_closed: false,
        }
    }

    fn statement(&mut self, word: &str) -> Result<(), TextError> {
        // A keyword may have any case, but for one that is a type's name.
        let level = self.levels.get(word);
        let keyword = if level.is_some() { word.into() } else { word.to_ascii_lowercase() };
        match (keyword.as_str(), level) {
            ("tunable", _) => self.tunable(),
            ("type", _) => self.level(),
            ("rule", _) => self.close_hierarchy().and_then(|()| self.rule()),
            ("choose_args", _) => self.close_hierarchy().and_then(|()| self.weight_set()),
            ("device", _) | (_, Some(_)) if self.is_hierarchy_closed => {
                Err(self.words.error("devices and buckets come before rules: move this one up"))
            }
            ("device", _) => self.device(),
            (_, Some(&level)) => self.bucket(level),
            (_, None) => {
                let types = either(self.map.levels.values());
                let expected = "tunable, device, type, rule, choose_args, or a type defined above";
                let hint = hint(Some(word), self.levels.keys().chain(&STATEMENTS));
                Err(self.words.unexpected(Some(word), format!("{expected} ({types}){hint}")))
            }
        }
    }

    fn tunable(&mut self) -> Result<(), TextError> {
        if let Some(name) = IDLE_TUNABLES.into_iter().find(|name| self.words.accept(name)) {
            return self.words.number(name, 0..=u32::MAX).map(drop);
        }
        let (name, most, field) = self.words.keyword(&Tunables::ALL.map(|it| (it.0, it)))?;
        let value = self.words.number(name, 0..=most)?;
        *field(&mut self.map.tunables) = value;
        self.words.once(name, self.stated_tunables.entry(name).or_default(), value)
    }

    fn device(&mut self) -> Result<(), TextError> {
        let id = DeviceId(self.words.number("the device's id", 0..=MAX_ID)?);
        let name = self.new_item_name()?;
        let class = if self.words.accept("class") { Some(self.class()?) } else { None };
        if self.map.devices.insert(id, Device { name: name.into(), class }).is_some() {
            return Err(self.taken("device with the id", id.0));
        }
        self.items.insert(name, Known { item: Item::Device(id), weight: Weight::ONE, height: 0 });
        self.check(at_most("devices", self.map.devices.len(), MAX_DEVICES))
    }

    fn level(&mut self) -> Result<(), TextError> {
        let level = Level(self.words.number("the type's id", 0..=u16::MAX)?);
        let name = self.words.name()?;
        if self.map.levels.insert(level, name.into()).is_some() {
            return Err(self.taken("type with the id", level.0));
        }
        self.levels.insert(name, level).map_or(Ok(()), |_| Err(self.taken("type named", name)))
    }

    /// Casts the shadows, which rules and weight sets refer to.
    fn close_hierarchy(&mut self) -> Result<(), TextError> {
        if !std::mem::replace(&mut self.is_hierarchy_closed, true) {
            let outcome = self.map.cast_shadows(&self.classes, self.shadow_ids.clone());
            self.check(outcome)?;
            self.shadow_ids = self.map.shadow_ids();
        }
        Ok(())
    }

    pub fn class(&mut self) -> Result<String, TextError> {
        let class = self.words.name()?.to_owned();
        if !self.classes.contains(&class) {
            self.classes.push(class.clone());
        }
        self.check(at_most("device classes", self.classes.len(), MAX_CLASSES)).map(|()| class)
    }

    pub fn new_item_name(&mut self) -> Result<&'a str, TextError> {
        let name = self.words.name()?;
        self.items.get(name).map_or(Ok(name), |_| Err(self.taken("device or bucket named", name)))
    }

    pub fn known_item(&mut self) -> Result<Known, TextError> {
        let name = self.words.name()?;
        self.items.get(name).copied().ok_or_else(|| {
            let cure = "correct the name, or define it before it is used";
            self.words.error(format!("no device or bucket {name} is defined above: {cure}"))
        })
    }

    pub fn bucket_id(&mut self) -> Result<BucketId, TextError> {
        Ok(BucketId(!self.words.number("a bucket's id", !(MAX_ID as i32)..=-1)? as u32))
    }

    pub fn taken(&self, kind: &'static str, name: impl ToString) -> TextError {
        self.words.error(Fault::Taken { kind, name: name.to_string() })
    }

    pub fn check(&self, outcome: Result<(), Fault>) -> Result<(), TextError> {
        outcome.map_err(|fault| self.words.error(fault))
    }
}
