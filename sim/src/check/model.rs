//! What one object would be if its operations ran one at a time.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use penstock_liop::{Answer, Guard, Mutation, Query, Space, Version};
use penstock_transport::wire::Errno;

use super::history::{Event, Reply, Request};

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Default)]
pub struct Model {
    exists: bool,
    size: u64,
    /// `None` after a change that was never answered, until a client sees the version.
    version: Option<Version>,
    /// The last version that is known. Each change must have a later one.
    newest: Version,
    extents: Rc<BTreeMap<u64, Bytes>>,
    attributes: Rc<Pairs>,
    pairs: Rc<Pairs>,
}

/// What an event does if it takes effect next.
pub enum Effect {
    /// It could not have been answered as it was.
    Impossible,
    Nothing,
    Becomes(Model),
}

impl Model {
    pub fn effect(&self, event: &Event) -> Effect {
        let failed = event.guards.iter().find_map(|guard| self.failure(guard));
        match (&event.request, &event.reply, failed) {
            (_, Reply::Refused, _) => Effect::Nothing,
            (_, Reply::GuardFailed(errno), Some(failed)) if *errno == failed => Effect::Nothing,
            (Request::Queries(queries), Reply::Answered(answers, reads), None) => {
                self.observe(queries, answers, reads)
            }
            (Request::Mutations(mutations), &Reply::Applied { version, appended_at }, None) => {
                match self.after(mutations) {
                    (_, landed) if landed != appended_at => Effect::Impossible,
                    (next, _) if next.exists => next.at(version),
                    (next, _) => Effect::Becomes(next),
                }
            }
            _ => Effect::Impossible,
        }
    }

    /// The object after a change whose answer nobody saw, if its guards hold.
    pub fn after_unseen(&self, event: &Event) -> Option<Self> {
        let Request::Mutations(mutations) = &event.request else { return None };
        let is_allowed = event.guards.iter().all(|guard| self.failure(guard).is_none());
        is_allowed.then(|| self.after(mutations).0)
    }

    fn at(self, version: Version) -> Effect {
        if version <= self.newest {
            return Effect::Impossible;
        }
        Effect::Becomes(Self { version: Some(version), newest: version, ..self })
    }

    fn failure(&self, guard: &Guard) -> Option<Errno> {
        let (holds, otherwise) = match guard {
            Guard::Exists => (self.exists, Errno::ENOENT),
            Guard::Absent => (!self.exists, Errno::EEXIST),
            Guard::VersionIs(version) => (self.version == Some(*version), Errno::ECANCELED),
            Guard::ValueIs { space, key, value } => {
                (self.space(*space).get(key) == value.as_ref(), Errno::ECANCELED)
            }
            Guard::ValueAtMost { space, key, value } => {
                (self.space(*space).get(key).is_none_or(|it| it <= value), Errno::ECANCELED)
            }
            Guard::DataIs { offset, data } => {
                (self.holds(*offset..offset + data.len() as u64, data), Errno::ECANCELED)
            }
            Guard::Encrypted => (false, Errno::EACCES),
        };
        (!holds).then_some(otherwise)
    }

    /// Scans must have had room for all their pairs.
    fn observe(&self, queries: &[Query], answers: &[Answer], reads: &[Bytes]) -> Effect {
        let (mut reads, mut revealed) = (reads.iter(), None);
        let fits = |pair: (&Query, &Answer)| match pair {
            (Query::Stat, Answer::Stat(None)) => !self.exists,
            (Query::Stat, Answer::Stat(Some(stat))) => {
                let version = self.version.unwrap_or_else(|| *revealed.get_or_insert(stat.version));
                self.exists && (self.size, version) == (stat.size, stat.version)
            }
            (&Query::Read { offset, len }, Answer::Read { .. }) => {
                let end = self.size.clamp(offset, offset + u64::from(len));
                reads.next().is_some_and(|data| self.holds(offset..end, data))
            }
            (Query::Get { space, key, .. }, Answer::Value(value)) => {
                self.space(*space).get(key) == value.as_ref()
            }
            (Query::Scan { space, from, until, .. }, Answer::Pairs { pairs, more: false }) => {
                let held =
                    self.space(*space).iter().filter(|(key, _)| is_between(key, from, until));
                held.eq(pairs.iter().map(|(key, value)| (key, value)))
            }
            _ => false,
        };
        match (queries.iter().zip(answers).all(fits), revealed) {
            (false, _) => Effect::Impossible,
            (true, None) => Effect::Nothing,
            (true, Some(version)) => self.clone().at(version),
        }
    }

    fn holds(&self, span: Range<u64>, data: &[u8]) -> bool {
        if span.end - span.start != data.len() as u64 {
            return false;
        }
        let mut expected = vec![0; data.len()];
        for (&start, extent) in self.extents.range(..span.end) {
            let (from, until) = (start.max(span.start), span.end.min(start + extent.len() as u64));
            if from < until {
                let part = &extent[(from - start) as usize..(until - start) as usize];
                expected[(from - span.start) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        expected == data
    }

    /// The object after the mutations, and where the first append landed.
    fn after(&self, mutations: &[(Mutation, Bytes)]) -> (Self, Option<u64>) {
        let (mut next, mut appended_at) = (Self { version: None, ..self.clone() }, None);
        for (mutation, data) in mutations {
            next.exists = true;
            match mutation {
                Mutation::Create => {}
                Mutation::Write { offset, .. } => next.write(*offset, data),
                Mutation::Append { .. } => {
                    appended_at.get_or_insert(next.size);
                    next.write(next.size, data);
                }
                Mutation::Punch { offset, len } => next.punch(*offset..offset + len),
                Mutation::Truncate { size } => {
                    next.punch(*size..u64::MAX);
                    next.size = *size;
                }
                Mutation::Remove => next = Self { newest: next.newest, ..Self::default() },
                Mutation::Set { space, key, value } => {
                    next.space_mut(*space).insert(key.clone(), value.clone());
                }
                Mutation::Unset { space, key } => drop(next.space_mut(*space).remove(key)),
                Mutation::UnsetRange { space, from, until } => {
                    next.space_mut(*space).retain(|key, _| !is_between(key, from, until));
                }
            }
        }
        (next, appended_at)
    }

    fn write(&mut self, offset: u64, data: &Bytes) {
        let end = offset + data.len() as u64;
        self.punch(offset..end);
        Rc::make_mut(&mut self.extents).insert(offset, data.clone());
        self.size = self.size.max(end);
    }

    fn punch(&mut self, hole: Range<u64>) {
        let remains = |(&start, extent): (&u64, &Bytes)| {
            let within =
                |offset: u64| offset.saturating_sub(start).min(extent.len() as u64) as usize;
            let (before, after) = (..within(hole.start), within(hole.end)..);
            [(start, extent.slice(before)), (start + after.start as u64, extent.slice(after))]
        };
        let extents = self.extents.iter().flat_map(remains).filter(|(_, data)| !data.is_empty());
        self.extents = Rc::new(extents.collect());
    }

    fn space(&self, space: Space) -> &Pairs {
        match space {
            Space::Attributes => &self.attributes,
            Space::Pairs => &self.pairs,
        }
    }

    fn space_mut(&mut self, space: Space) -> &mut Pairs {
        Rc::make_mut(match space {
            Space::Attributes => &mut self.attributes,
            Space::Pairs => &mut self.pairs,
        })
    }
}

impl Hash for Model {
    /// Data is told apart by where it lies in the history's memory, which is cheaper than reading it.
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.exists, self.size, self.version, self.newest).hash(hasher);
        (&self.attributes, &self.pairs).hash(hasher);
        self.extents.iter().for_each(|(start, it)| (start, it.as_ptr(), it.len()).hash(hasher));
    }
}

fn is_between(key: &[u8], from: &[u8], until: &Option<Vec<u8>>) -> bool {
    from <= key && until.as_deref().is_none_or(|until| key < until)
}
