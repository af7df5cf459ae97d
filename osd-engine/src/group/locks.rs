//! Who may use an object at the same time.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::mem::{Discriminant, discriminant};
use std::ops::Range;
use std::rc::Rc;

use penstock_liop::{Guard, Mutation, ObjectName};
use penstock_runtime::Signal;
use rangemap::RangeSet;

/// Readers go together, and so do writers of different bytes. Keeping the two apart means that
/// nobody reads what only some holders have. Keeping overlaps apart means that a change which only
/// some holders have can be read back from its object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write(Vec<Range<u64>>),
    Exclusive,
}

impl Access {
    pub fn to_change(guards: &[Guard], mutations: &[Mutation]) -> Self {
        // No write can change what these look at.
        let is_steady =
            |guard: &Guard| matches!(guard, Guard::Encrypted | Guard::ValueAtMost { .. });
        let may_share = guards.iter().all(is_steady);
        let span = |mutation: &Mutation| match *mutation {
            Mutation::Write { offset, len: len @ 1.., .. } if may_share => {
                Some(offset..offset + u64::from(len))
            }
            _ => None,
        };
        mutations.iter().map(span).collect::<Option<_>>().map_or(Self::Exclusive, Self::Write)
    }

    /// Writers of one stripe change the same parity.
    pub fn widened(self, widen: impl Fn(&Range<u64>) -> Range<u64>) -> Self {
        match self {
            Self::Write(spans) => Self::Write(spans.iter().map(widen).collect()),
            other => other,
        }
    }

    fn spans(&self) -> &[Range<u64>] {
        match self {
            Self::Write(spans) => spans,
            Self::Read | Self::Exclusive => &[],
        }
    }
}

/// First come, first served. It holds one entry for each request in flight.
#[derive(Default)]
pub struct ObjectLocks {
    lines: Rc<Lines>,
}

type Lines = RefCell<BTreeMap<ObjectName, VecDeque<Rc<Party>>>>;

/// Requests that share the object. The party at the front of a line has it.
struct Party {
    object: ObjectName,
    kind: Discriminant<Access>,
    /// The bytes that its members write.
    written: RefCell<RangeSet<u64>>,
    members: Cell<usize>,
    admitted: Cell<bool>,
    admission: Signal,
}

pub struct ObjectLock {
    lines: Rc<Lines>,
    access: Access,
    party: Rc<Party>,
}

impl ObjectLocks {
    pub async fn acquire(&self, object: &ObjectName, access: Access) -> ObjectLock {
        let lock =
            ObjectLock { lines: self.lines.clone(), party: self.join(object, &access), access };
        lock.party.admission.until(|| lock.party.admitted.get()).await;
        lock
    }

    /// Whether one has the object, or is waiting for it.
    pub fn has_writer(&self, object: &ObjectName) -> bool {
        let is_writing = |party: &Rc<Party>| party.kind != discriminant(&Access::Read);
        self.lines.borrow().get(object).is_some_and(|line| line.iter().any(is_writing))
    }

    fn join(&self, object: &ObjectName, access: &Access) -> Rc<Party> {
        let mut lines = self.lines.borrow_mut();
        let line = lines.entry(object.clone()).or_default();
        let has_place = |party: &Rc<Party>| {
            party.kind == discriminant(access)
                && *access != Access::Exclusive
                && !access.spans().iter().any(|span| party.written.borrow().overlaps(span))
        };
        if !line.back().is_some_and(has_place) {
            line.push_back(Rc::new(Party {
                object: object.clone(),
                kind: discriminant(access),
                written: RefCell::default(),
                members: Cell::new(0),
                admitted: Cell::new(line.is_empty()),
                admission: Signal::default(),
            }));
        }
        let party = line[line.len() - 1].clone();
        party.members.set(party.members.get() + 1);
        party.written.borrow_mut().extend(access.spans().iter().cloned());
        party
    }
}

impl Drop for ObjectLock {
    fn drop(&mut self) {
        if self.party.members.replace(self.party.members.get() - 1) > 1 {
            let mut written = self.party.written.borrow_mut();
            self.access.spans().iter().for_each(|span| written.remove(span.clone()));
            return;
        }
        let (mut lines, object) = (self.lines.borrow_mut(), &self.party.object);
        let line = lines.get_mut(object).expect("a party stands in its object's line");
        line.retain(|party| !Rc::ptr_eq(party, &self.party));
        match line.front() {
            Some(next) => {
                next.admitted.set(true);
                next.admission.notify();
            }
            None => drop(lines.remove(object)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn like_goes_with_like_but_never_past_a_waiter() {
        let (locks, object, other) =
            (ObjectLocks::default(), ObjectName::named("a"), ObjectName::named("b"));
        let try_lock = |object, access| locks.acquire(object, access).now_or_never();
        let write = |span| Access::Write(vec![span]);
        let writers = [0..4, 4..8].map(|span| try_lock(&object, write(span)).unwrap());
        assert!(try_lock(&object, write(7..9)).is_none());
        let mut reader = Box::pin(locks.acquire(&object, Access::Read));
        assert!(reader.as_mut().now_or_never().is_none());
        assert!(try_lock(&object, write(8..9)).is_none());

        let exclusive = try_lock(&other, Access::Exclusive).unwrap();
        assert!(try_lock(&other, Access::Exclusive).is_none());

        drop((writers, exclusive));
        assert!(reader.now_or_never().is_some());
        assert!(locks.lines.borrow().is_empty());
    }
}
