//! Passes: a server's word that a principal was led to a file, and has not guessed its number.
//!
//! They follow the body of a call by number, and of its reply. A client keeps those that it is
//! given, and shows them with the calls that name their files.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::rc::Rc;

use borsh::{BorshDeserialize, BorshSerialize};
use hashlink::LruCache;

use crate::message::{Make, Move, Reply, Request};
use crate::{Attributes, Inode, Node};

/// Without its pass, a file is still found if the caller could list the way to it.
const KEPT_DIRECTORIES: usize = 1 << 20;
const KEPT_OTHERS: usize = 1 << 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pass {
    pub inode: Inode,
    pub mark: u64,
}

impl Pass {
    pub(crate) const BYTES: usize = 16;
    /// No call names more files than this.
    pub(crate) const MAX_IN_CALL: usize = 2;
}

/// A call or a reply, and the passes that fill the rest of its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WithPasses<T>(pub T, pub Vec<Pass>);

impl<T: BorshSerialize> BorshSerialize for WithPasses<T> {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        self.0.serialize(writer)?;
        self.1.iter().try_for_each(|pass| pass.serialize(writer))
    }
}

impl<T: BorshDeserialize> BorshDeserialize for WithPasses<T> {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Self> {
        let (body, mut rest) = (T::deserialize_reader(reader)?, Vec::new());
        reader.read_to_end(&mut rest)?;
        Ok(Self(body, rest.chunks(Pass::BYTES).map(borsh::from_slice).collect::<Result<_, _>>()?))
    }
}

/// The passes that a client has used or been given last. Any district of their file system, under
/// any proxy, honours them. Clones share them.
#[derive(Clone)]
pub struct Passes(Rc<RefCell<Kept>>);

/// Apart, since nothing looks a working directory up again, however many files are met meanwhile.
struct Kept {
    directories: LruCache<Inode, u64>,
    others: LruCache<Inode, u64>,
}

impl Default for Passes {
    fn default() -> Self {
        let (directories, others) = (LruCache::new(KEPT_DIRECTORIES), LruCache::new(KEPT_OTHERS));
        Self(Rc::new(RefCell::new(Kept { directories, others })))
    }
}

impl Passes {
    pub(crate) fn keep<Q>(&self, reply: &Reply<Q>, given: Vec<Pass>) {
        if given.is_empty() {
            return;
        }
        let (directories, mut kept) = (directories_in(reply), self.0.borrow_mut());
        for Pass { inode, mark } in given {
            match directories.contains(&inode) {
                true => kept.directories.insert(inode, mark),
                false => kept.others.insert(inode, mark),
            };
        }
    }

    pub(crate) fn for_call(&self, request: &Request) -> Vec<Pass> {
        let Kept { directories, others } = &mut *self.0.borrow_mut();
        let pass = |inode| {
            let mark = directories.get(&inode).copied().or_else(|| others.get(&inode).copied())?;
            Some(Pass { inode, mark })
        };
        files_named(request).filter_map(pass).collect()
    }
}

fn directories_in<Q>(reply: &Reply<Q>) -> BTreeSet<Inode> {
    let directory = |file: &Attributes| file.is_directory().then_some(file.inode);
    match reply {
        Reply::Lookup(file) | Reply::Make(file) => directory(file).into_iter().collect(),
        Reply::List(listing) => {
            listing.entries.iter().filter_map(|entry| directory(&entry.attributes)).collect()
        }
        _ => BTreeSet::new(),
    }
}

/// Those for which the call needs a pass. The calls on open files prove more than that.
pub(crate) fn files_named(request: &Request) -> impl Iterator<Item = Inode> + use<> {
    use Request as T;
    let first = match request {
        T::Lookup(call) => Some(call.directory),
        T::List(call) => Some(call.directory),
        T::Create(call) => Some(call.directory),
        T::Make(call) => Some(call.directory),
        T::Delete(call) => Some(call.directory),
        T::Move(call) => Some(call.directory),
        T::Stat(call) => Some(call.inode),
        T::Measure(call) => Some(call.inode),
        T::Query(call) => Some(call.inode),
        T::Change(call) => Some(call.inode),
        T::SetXattr(call) => Some(call.inode),
        T::Open(call) => Some(call.inode),
        _ => None,
    };
    let second = match *request {
        T::Make(Make { node: Node::Link { inode }, .. }) => Some(inode),
        T::Move(Move { new_directory, .. }) => Some(new_directory),
        _ => None,
    };
    first.into_iter().chain(second)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Stat;
    use crate::{FileKind, Mode};

    #[test]
    fn no_number_of_files_pushes_out_the_pass_of_a_directory() {
        let blank: Attributes = BorshDeserialize::deserialize(&mut &[0; 128][..]).unwrap();
        let passes = Passes::default();
        let look_up = |number, kind| {
            let found = Attributes { inode: Inode(number), mode: Mode::new(kind, 0), ..blank };
            passes.keep(&Reply::<()>::Lookup(found), vec![Pass { inode: found.inode, mark: 7 }]);
        };
        look_up(0, FileKind::Directory);
        (1..=KEPT_OTHERS as u64 + 1).for_each(|number| look_up(number, FileKind::File));
        let shown = |number| passes.for_call(&Stat { inode: Inode(number) }.into()).len();
        assert_eq!([0, 1, 2].map(shown), [1, 0, 1]);
    }
}
