//! The locks on all the files of a district, and the notices that changes to them give rise to.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use penstock_p9p::{ClientId, Inode, Notice, Quota};
use penstock_runtime::Signal;

use super::clients::Clients;
use super::file_locks::FileLocks;

/// Locks, waiters, and pairs of a file and a client that may lock it.
const MAX_ENTRIES: usize = 1 << 20;
/// Of one file, since each change to its locks goes through them all.
const MAX_FILE_ENTRIES: usize = 1 << 16;

pub struct LockTable {
    /// A file that is not here has no locker in this term.
    files: RefCell<BTreeMap<Inode, FileLocks>>,
    contended: RefCell<BTreeSet<Inode>>,
    quota: Quota,
    clients: Rc<RefCell<Clients>>,
    changed: Signal,
}

/// Nobody is given the file's append token until it is dropped.
pub struct Resizing<'a>(&'a LockTable, Inode);

impl LockTable {
    pub fn new(clients: Rc<RefCell<Clients>>) -> Self {
        let (files, contended, changed) = Default::default();
        Self { files, contended, quota: Quota::new(MAX_ENTRIES), clients, changed }
    }

    /// How many more entries the client may make on the file.
    pub fn room(&self, inode: Inode, client: ClientId) -> usize {
        let on_file =
            MAX_FILE_ENTRIES.saturating_sub(self.look(inode, FileLocks::entries).unwrap_or(0));
        self.quota.room(self.clients.borrow().party_of(client)).min(on_file)
    }

    pub fn look<T>(&self, inode: Inode, look: impl FnOnce(&FileLocks) -> T) -> Option<T> {
        self.files.borrow().get(&inode).map(look)
    }

    pub fn appender(&self, inode: Inode) -> Option<ClientId> {
        self.look(inode, FileLocks::appender)?
    }

    /// For a file whose lockers of earlier terms have just been read.
    pub fn load(&self, inode: Inode, absent: BTreeSet<ClientId>) {
        self.files.borrow_mut().entry(inode).or_insert_with(|| {
            let mut file = FileLocks::default();
            file.absent = absent;
            file
        });
    }

    /// For a change to the client's own entries.
    pub fn change<T>(
        &self,
        inode: Inode,
        client: ClientId,
        change: impl FnOnce(&mut FileLocks) -> T,
    ) -> Option<T> {
        self.update(inode, |file| {
            let outcome = change(file);
            file.recount(client, || self.quota.charge(self.clients.borrow().party_of(client), 0));
            outcome
        })
    }

    /// Tells whoever the change concerns.
    fn update<T>(&self, inode: Inode, change: impl FnOnce(&mut FileLocks) -> T) -> Option<T> {
        let mut files = self.files.borrow_mut();
        let file = files.get_mut(&inode)?;
        let outcome = change(file);

        let mut clients = self.clients.borrow_mut();
        for (client, ticket) in file.call_waiters() {
            clients.tell(client, Notice::Turn(ticket));
        }
        if file.is_token_wanted()
            && let Some(appender) = file.appender()
        {
            clients.tell(appender, Notice::Recall(inode));
        }

        if file.is_contended() {
            self.contended.borrow_mut().insert(inode);
        } else {
            self.contended.borrow_mut().remove(&inode);
        }
        if file.present.is_empty() && !file.is_contended() {
            files.remove(&inode);
        }
        self.changed.notify();
        Some(outcome)
    }

    pub fn dismiss_waiters(&self, client: ClientId) {
        for inode in self.contended() {
            self.change(inode, client, |file| file.dismiss_waiters(client));
        }
    }

    pub fn tick(&self) {
        for inode in self.contended() {
            self.update(inode, FileLocks::tick);
        }
    }

    fn contended(&self) -> BTreeSet<Inode> {
        self.contended.borrow().clone()
    }

    /// Waits until no client but `resizer` has the file's append token.
    pub async fn recall_token(
        &self,
        inode: Inode,
        resizer: Option<ClientId>,
    ) -> Option<Resizing<'_>> {
        let is_clear = || self.appender(inode).is_none_or(|appender| Some(appender) == resizer);
        self.update(inode, |file| file.resizers += 1)?;
        let resizing = Resizing(self, inode);
        self.changed.until(is_clear).await;
        Some(resizing)
    }
}

impl Drop for Resizing<'_> {
    fn drop(&mut self) {
        self.0.update(self.1, |file| file.resizers -= 1);
    }
}
