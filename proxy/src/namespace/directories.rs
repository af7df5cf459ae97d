//! Reading directories.

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use penstock_p9p::message::{List, Lookup};
use penstock_p9p::{
    Attributes, Cookie, Credentials, Entry, Errno, FileKind, Inode, Listing, MAX_NAME_BYTES,
    SessionId, Storage, Text,
};

use super::access::Access;
use super::fragments::Fragment;
use super::names::MAX_DEPTH;
use super::schema::{self, File};
use super::{Namespace, Stop, require};
use crate::database::Transaction;

const MAX_LISTED_ENTRIES: u16 = 1024;
/// A listing is cut short rather than fetch more pages than this, each of which it must hold.
const MAX_LISTING_FETCHES: usize = 32;
const SHOWN_AT_ONCE: usize = 64;

pub fn check_name(name: &[u8]) -> Result<(), Errno> {
    require(name.len() <= MAX_NAME_BYTES, Errno::ENAMETOOLONG)?;
    require(!name.is_empty(), Errno::ENOENT)?;
    require(!name.contains(&b'/') && !name.contains(&0), Errno::EINVAL)
}

pub fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

fn leads_to_nothing(inode: Inode) -> Errno {
    tracing::error!("a name leads to file {inode}, which does not exist; run `penstock fs check`");
    Errno::EIO
}

/// A file that a name leads to.
#[derive(Clone, Copy)]
enum Found {
    Read(Attributes),
    /// Its attributes are asked for afterwards. That locks nothing in another district, and lets
    /// a listing fetch many records at once.
    Unread(Inode),
}

struct Listed {
    cookie: Cookie,
    name: Text,
    found: Found,
}

impl Namespace {
    /// Where `name` would lie, in a directory that the caller may search and that has not been removed.
    pub(super) fn place_of(
        &self,
        transaction: &mut Transaction,
        caller: &Credentials,
        directory: Inode,
        name: &[u8],
    ) -> Result<Fragment, Stop> {
        let fragment = self.fragment(transaction, directory, Cookie::of(name))?;
        fragment.directory.permit_as_directory(caller, Access::Execute)?;
        Ok(fragment)
    }

    pub(super) fn child_inode(
        &self,
        transaction: &mut Transaction,
        place: &Fragment,
        name: &[u8],
    ) -> Result<Option<Inode>, Errno> {
        check_name(name)?;
        match name {
            b"." => Ok(Some(place.inode())),
            b".." => Ok(Some(place.directory.parent)),
            _ => transaction.get(&place.entry(name)),
        }
    }

    pub(super) fn child(
        &self,
        transaction: &mut Transaction,
        place: &Fragment,
        name: &[u8],
    ) -> Result<Option<File>, Stop> {
        let inode = self.child_inode(transaction, place, name)?;
        let file = |inode| match self.file(transaction, inode) {
            Err(Stop::Refused(Errno::ESTALE)) => Err(leads_to_nothing(inode).into()),
            found => found,
        };
        inode.map(file).transpose()
    }

    pub(super) async fn look_up(&self, call: &Lookup) -> Result<Attributes, Errno> {
        let find = |transaction: &mut Transaction| {
            let place = self.place_of(transaction, &call.caller, call.directory, &call.name)?;
            let inode = self.child_inode(transaction, &place, &call.name)?;
            self.find(transaction, inode.ok_or(Errno::ENOENT)?)
        };
        self.show(self.transact(find).await?, find).await
    }

    pub(super) async fn list_entries(&self, call: &List) -> Result<Listing, Errno> {
        let mut after = call.after;
        loop {
            let (listed, is_last) = self.list_names(call, after).await?;
            let last = listed.last().map(|listed| listed.cookie);
            let shown = stream::iter(listed).map(|listed| self.show_entry(call.directory, listed));
            let left = shown.buffered(SHOWN_AT_ONCE).try_filter_map(|entry| ready(Ok(entry)));
            let entries: Vec<_> = left.try_collect().await?;
            match last {
                Some(last) if entries.is_empty() && !is_last => after = last,
                _ => return Ok(Listing { is_last, entries: entries.into() }),
            }
        }
    }

    pub(super) async fn permit_search(&self, call: &List) -> Result<(), Errno> {
        let permitting = self.transact(|transaction| {
            let fragment = self.fragment(transaction, call.directory, call.after)?;
            Ok(fragment.directory.permit_as_directory(&call.caller, Access::Execute)?)
        });
        permitting.await
    }

    /// Leave to search is not enough, since a directory that cannot be read keeps its names secret.
    /// A file that is out of reach gets the same answer as one that does not exist.
    pub(super) async fn trace_to_root(
        &self,
        session: SessionId,
        user: &Credentials,
        inode: Inode,
    ) -> Result<(), Errno> {
        if self.holds.borrow().opens_of(session, inode).next().is_some() {
            return Ok(());
        }
        let read = async |inode| self.database.transact(|it| self.record(it, inode)).await;
        let mut file = read(inode).await?;
        for _ in 0..=MAX_DEPTH {
            file = read(file.parent).await?;
            let permit = |access| file.permit_as_directory(user, access);
            permit(Access::Read).and(permit(Access::Execute)).map_err(|_| Errno::ESTALE)?;
            if file.inode() == self.term.filesystem.root() {
                return Ok(());
            }
        }
        Err(Errno::ESTALE)
    }

    fn find(&self, transaction: &mut Transaction, inode: Inode) -> Result<Found, Stop> {
        if !self.is_home(inode) {
            return Ok(Found::Unread(inode));
        }
        match self.file(transaction, inode) {
            Ok(file) if file.attributes.links > 0 => Ok(Found::Read(file.attributes)),
            Ok(_) | Err(Stop::Refused(Errno::ESTALE)) => Err(leads_to_nothing(inode).into()),
            Err(stop) => Err(stop),
        }
    }

    /// If the file has lost its last name meanwhile, `find_again` reads the name again.
    async fn show(
        &self,
        mut found: Found,
        mut find_again: impl FnMut(&mut Transaction) -> Result<Found, Stop>,
    ) -> Result<Attributes, Errno> {
        let mut gone = None;
        loop {
            let (inode, stat) = match found {
                Found::Read(attributes) => return self.completed(attributes).await,
                Found::Unread(inode) if gone == Some(inode) => return Err(leads_to_nothing(inode)),
                Found::Unread(inode) if self.is_home(inode) => (inode, self.stat(inode).await),
                Found::Unread(inode) => (inode, self.peers.stat(inode).await),
            };
            match stat {
                Ok(Attributes { links: 0, .. }) | Err(Errno::ESTALE) => gone = Some(inode),
                stat => return stat,
            }
            found = self.transact(&mut find_again).await?;
        }
    }

    /// `None` if the name has gone.
    async fn show_entry(&self, directory: Inode, listed: Listed) -> Result<Option<Entry>, Errno> {
        let Listed { cookie, name, found } = listed;
        let find_again = |transaction: &mut Transaction| {
            let place = self.fragment(transaction, directory, cookie)?;
            require(place.directory.attributes.links > 0, Errno::ENOENT)?;
            let inode = self.child_inode(transaction, &place, &name)?;
            self.find(transaction, inode.ok_or(Errno::ENOENT)?)
        };
        match self.show(found, find_again).await {
            Ok(attributes) => Ok(Some(Entry { cookie, attributes, name })),
            Err(Errno::ENOENT | Errno::ESTALE) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    /// The next entries, all from one fragment, and whether they are the last.
    async fn list_names(&self, call: &List, after: Cookie) -> Result<(Vec<Listed>, bool), Errno> {
        let mut limit = usize::from(call.limit.min(MAX_LISTED_ENTRIES));
        let mut first = Cookie(after.0.saturating_add(1).min(Cookie::END.0));
        loop {
            let stretch = self.transact(|transaction| {
                let fragment = self.fragment(transaction, call.directory, first)?;
                fragment.directory.permit_as_directory(&call.caller, Access::Read)?;
                let mut listed = Vec::new();
                let end = self.gather(transaction, &fragment, first, limit, &mut listed);
                if transaction.fetches() >= MAX_LISTING_FETCHES && !listed.is_empty() {
                    limit = listed.len();
                }
                Ok((listed, end?))
            });
            match stretch.await? {
                (listed, Some(end)) if listed.is_empty() && end < Cookie::END => first = end,
                (listed, end) => return Ok((listed, end == Some(Cookie::END))),
            }
        }
    }

    /// Adds entries up to `limit`. If it comes to the end of the fragment, it says where that is.
    fn gather(
        &self,
        transaction: &mut Transaction,
        fragment: &Fragment,
        first: Cookie,
        limit: usize,
        listed: &mut Vec<Listed>,
    ) -> Result<Option<Cookie>, Stop> {
        let (directory, parent) = (fragment.inode(), fragment.directory.parent);
        let dots = [(Cookie::DOT, ".", directory), (Cookie::DOT_DOT, "..", parent)];
        let mut dots = dots.into_iter().filter(|&(cookie, ..)| cookie >= first);
        let cookies = fragment.directory.stretch_from(first);
        let mut keys = schema::entries(fragment.district, directory, cookies.clone());
        while listed.len() < limit {
            let (cookie, name, inode) = if let Some((cookie, name, inode)) = dots.next() {
                (cookie, name.into(), inode)
            } else if let Some(key) = transaction.next_key(&mut keys)? {
                let (cookie, name) = schema::cookie_and_name(&key);
                (cookie, name.into(), transaction.get(&key)?.ok_or(Errno::EIO)?)
            } else {
                return Ok(Some(cookies.end));
            };
            let found = if transaction.is_at_hand(&schema::file(inode)) {
                self.find(transaction, inode)?
            } else {
                Found::Unread(inode)
            };
            listed.push(Listed { cookie, name, found });
        }
        Ok(None)
    }
}

impl File {
    fn permit_as_directory(&self, caller: &Credentials, access: Access) -> Result<(), Errno> {
        require(self.is(FileKind::Directory), Errno::ENOTDIR)?;
        self.permit(caller, access)?;
        require(self.attributes.links > 0, Errno::ENOENT)
    }
}
