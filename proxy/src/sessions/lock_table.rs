//! The locks on all the files of a district, and the notices that changes to them give rise to.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use penstock_p9p::{ClientId, Inode, Notice};
use penstock_runtime::Signal;

use super::clients::Clients;
use super::file_locks::FileLocks;

/// Locks, waiters, and pairs of a file and a client that may lock it.
const MAX_ENTRIES: usize = 1 << 20;

pub struct LockTable {
    /// A file that is not here has no locker in this term.
    files: RefCell<BTreeMap<Inode, FileLocks>>,
    contended: RefCell<BTreeSet<Inode>>,
    entries: Cell<usize>,
    clients: Rc<RefCell<Clients>>,
    changed: Signal,
}

/// Nobody is given the file's append token until it is dropped.
pub struct Resizing<'a>(&'a LockTable, Inode);

impl LockTable {
    pub fn new(clients: Rc<RefCell<Clients>>) -> Self {
        let (files, contended, entries, changed) = Default::default();
        Self { files, contended, entries, clients, changed }
    }

    /// How many more entries there may be.
    pub fn room(&self) -> usize {
        MAX_ENTRIES.saturating_sub(self.entries.get())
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
            self.entries.update(|entries| entries + absent.len());
            let mut file = FileLocks::default();
            file.absent = absent;
            file
        });
    }

    /// Tells whoever the change concerns.
    pub fn change<T>(&self, inode: Inode, change: impl FnOnce(&mut FileLocks) -> T) -> Option<T> {
        let mut files = self.files.borrow_mut();
        let file = files.get_mut(&inode)?;
        let others = self.entries.get() - file.entries();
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
        self.entries.set(others + files.get(&inode).map_or(0, FileLocks::entries));
        self.changed.notify();
        Some(outcome)
    }

    pub fn dismiss_waiters(&self, client: ClientId) {
        self.change_contended(|file| file.dismiss_waiters(client));
    }

    pub fn tick(&self) {
        self.change_contended(FileLocks::tick);
    }

    fn change_contended(&self, change: impl Fn(&mut FileLocks)) {
        let contended = self.contended.borrow().clone();
        for inode in contended {
            self.change(inode, &change);
        }
    }

    /// Waits until no client but `resizer` has the file's append token.
    pub async fn recall_token(
        &self,
        inode: Inode,
        resizer: Option<ClientId>,
    ) -> Option<Resizing<'_>> {
        let is_clear = || self.appender(inode).is_none_or(|appender| Some(appender) == resizer);
        self.change(inode, |file| file.resizers += 1)?;
        let resizing = Resizing(self, inode);
        self.changed.until(is_clear).await;
        Some(resizing)
    }
}

impl Drop for Resizing<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |file| file.resizers -= 1);
    }
}
