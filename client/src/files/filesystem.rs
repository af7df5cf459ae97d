//! One client's use of one file system: its proxies, its buffers and its open files.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use penstock_p9p::message::{Change, Create, Open};
use penstock_p9p::{
    Attributes, Changes, Credentials, Errno, FileKind, Held, Inode, Mode, OpenFlags, OpenId,
    Opened, RequestId,
};
use penstock_runtime::{Pool, Signal, Task, spawn};

use super::contents::Contents;
use super::encryption::Encryption;
use super::proxies::Proxies;
use super::read_ahead::{Allowance, ReadAhead};
use super::write_behind::Budget;
use super::{File, Name};
use crate::{Error, Objects};

const MODEST_BYTES: usize = 4 << 20;

/// The memory that a [`FileSystem`] keeps data in.
#[derive(Clone, Debug)]
pub struct Buffers {
    /// For writes on their way to the OSDs, and for nothing else.
    pub write_behind: Pool,
    /// Data that is read ahead stays in the network's own pool: allow half of that at most.
    pub read_ahead_bytes: usize,
}

/// Clones share it.
#[derive(Clone)]
pub struct FileSystem(Rc<Shared>);

struct Shared {
    objects: Objects,
    proxies: Proxies,
    encryption: Encryption,
    budget: Arc<Budget>,
    allowance: Allowance,
    /// The proxy bounds them.
    open: RefCell<BTreeMap<Inode, OpenInode>>,
    closed: Signal,
}

struct OpenInode {
    contents: Rc<Contents>,
    _tending: Task<()>,
}

impl FileSystem {
    /// With a few mebibytes of buffers, for work that is mostly on names.
    pub async fn open(objects: Objects, name: &str) -> Result<Self, Error> {
        let buffers = Buffers {
            write_behind: Pool::new(MODEST_BYTES).map_err(Error::cannot_start)?,
            read_ahead_bytes: MODEST_BYTES,
        };
        Self::open_with(objects, name, buffers).await
    }

    /// Fails if no proxy answers within ten seconds. From then on, calls wait for one.
    pub async fn open_with(objects: Objects, name: &str, buffers: Buffers) -> Result<Self, Error> {
        // A rollback of the caller's own writes is for the caller to hear of, and not for a file.
        let objects = objects.apart();
        let monitors = objects.monitors();
        let mut map = monitors.map();
        if map.filesystem_named(name).is_none() {
            map = monitors.refresh().await?;
        }
        let filesystem =
            map.filesystem_named(name).ok_or_else(|| Error::NoFilesystem(name.into()))?;
        Ok(Self(Rc::new(Shared {
            proxies: Proxies::connect(objects.clone(), filesystem).await?,
            encryption: Encryption::of(filesystem, objects.keyring()),
            objects,
            budget: Budget::new(buffers.write_behind),
            allowance: Allowance::new(buffers.read_ahead_bytes),
            open: RefCell::default(),
            closed: Signal::default(),
        })))
    }

    pub fn root(&self) -> Inode {
        self.0.proxies.root()
    }

    /// How much written data has been copied into the client's buffers.
    pub fn copied_bytes(&self) -> u64 {
        self.0.budget.copied_bytes()
    }

    pub async fn open_file(
        &self,
        caller: &Credentials,
        inode: Inode,
        flags: OpenFlags,
    ) -> Result<File, Error> {
        if let Err(lack) = self.check_key()
            && self.stat(inode).await?.mode.is(FileKind::File)
        {
            return Err(lack);
        }
        let open = self.proxies().new_open_id();
        let call = |request| Open { request, caller: caller.clone(), inode, flags, open };
        if !flags.contains(OpenFlags::TRUNCATE) {
            let opened = self.proxies().call(inode.home(), call(RequestId::NONE)).await?;
            return Ok(self.admit(open, flags, opened));
        }
        let truncating = self.proxies().change_if(inode.home(), call, self.locks_kept(inode));
        let opening = async { Ok(self.admit(open, flags, truncating.await?)) };
        self.between_writes(inode, opening).await
    }

    /// open(2) with `O_CREAT`.
    pub async fn create(
        &self,
        caller: &Credentials,
        at: Name,
        permissions: u32,
        flags: OpenFlags,
    ) -> Result<File, Error> {
        self.check_key()?;
        // A truncation must come after this client's own writes, so the file must be known first.
        let mut may_exist = flags.contains(OpenFlags::TRUNCATE)
            && !flags.contains(OpenFlags::EXCLUSIVE)
            && !self.0.open.borrow().is_empty();
        loop {
            if may_exist {
                match self.open_by_name(caller, at.clone(), flags).await {
                    Err(Error::Refused(Errno::ENOENT | Errno::ESTALE)) => {}
                    opened => return opened,
                }
            }
            let open = self.proxies().new_open_id();
            let call = |request| Create {
                request,
                caller: caller.clone(),
                directory: at.directory,
                name: at.name.clone(),
                permissions,
                flags,
                open,
            };
            match self.proxies().change(at.route(self).await, call).await {
                // The name leads to a file that only an `Open`, at its home, can open.
                Err(Error::Refused(Errno::EREMOTE)) => may_exist = true,
                opened => return Ok(self.admit(open, flags, opened?)),
            }
        }
    }

    async fn open_by_name(
        &self,
        caller: &Credentials,
        at: Name,
        flags: OpenFlags,
    ) -> Result<File, Error> {
        let found = self.lookup(caller, at).await?;
        if found.is_directory() {
            return Err(Errno::EISDIR.into());
        }
        self.open_file(caller, found.inode, flags).await
    }

    /// A check that fails once this client loses locks on the file. A change that was made under
    /// them must not be sent after that, since another client may have had them meanwhile.
    fn locks_kept(&self, inode: Inode) -> impl Fn() -> Result<(), Error> + use<> {
        let contents = self.contents(inode);
        let losses = move || contents.as_ref().map(|contents| contents.locks.losses());
        let before = losses();
        move || Ok((losses() == before).then_some(()).ok_or(Errno::EIO)?)
    }

    /// Runs `change` after this client's earlier writes to the file, and before its later ones.
    async fn between_writes<T>(&self, inode: Inode, change: impl Future<Output = T>) -> T {
        match self.contents(inode) {
            Some(contents) => contents.between_writes(change).await,
            None => change.await,
        }
    }

    fn admit(&self, open: OpenId, flags: OpenFlags, opened: Opened) -> File {
        let inode = opened.attributes.inode;
        let contents = self.contents(inode).unwrap_or_else(|| self.begin_tending(&opened));
        contents.capabilities.add(flags, &opened.capability);
        contents.link.holdings.hold(Held { open, inode, flags });
        contents.forget_read_ahead(&(0..u64::MAX));
        let reader = Rc::new(ReadAhead::new(self.0.allowance.clone()));
        contents.readers.borrow_mut().insert(open, reader.clone());
        let attributes = contents.reconcile(opened.attributes);
        File::new(self.clone(), contents, reader, open, flags, attributes)
    }

    fn begin_tending(&self, opened: &Opened) -> Rc<Contents> {
        let shared = &self.0;
        let contents = Rc::new(Contents::new(
            opened,
            shared.objects.clone(),
            shared.proxies.link(opened.attributes.inode.home()),
            shared.budget.clone(),
            shared.encryption.cipher_for(opened.attributes.handle()),
        ));
        let entry =
            OpenInode { contents: contents.clone(), _tending: spawn(contents.clone().tend()) };
        let inode = opened.attributes.inode;
        shared.open.borrow_mut().insert(inode, entry);
        contents
    }

    pub(super) fn dismiss(&self, contents: &Contents, open: OpenId) {
        contents.link.holdings.let_go(open);
        let mut readers = contents.readers.borrow_mut();
        readers.remove(&open);
        if readers.is_empty() {
            contents.link.holdings.forget(contents.handle.inode);
            self.0.open.borrow_mut().remove(&contents.handle.inode);
            self.0.closed.notify();
        }
    }

    /// Waits until every file has been dropped, flushed, and closed at the proxy.
    pub async fn all_closed(&self) {
        let none_is_open = || self.0.open.borrow().is_empty();
        self.0.closed.until(none_is_open).await;
    }

    /// Sets attributes. `open`, if it is for writing, gives leave to set the size.
    pub async fn change(
        &self,
        caller: &Credentials,
        inode: Inode,
        open: Option<OpenId>,
        changes: Changes,
    ) -> Result<Attributes, Error> {
        if changes.size.is_some() {
            self.check_key()?;
        }
        let call = |request| Change { request, caller: caller.clone(), inode, open, changes };
        let changing = self.proxies().change_if(inode.home(), call, self.locks_kept(inode));
        let change = async { Ok(self.reconcile(changing.await?)) };
        let sets_id = changes.permissions.unwrap_or(0) & (Mode::SET_UID | Mode::SET_GID) != 0;
        if changes.size.is_some() || changes.modified.is_some() || sets_id {
            self.between_writes(inode, change).await
        } else {
            change.await
        }
    }

    pub(super) fn objects(&self) -> &Objects {
        &self.0.objects
    }

    pub(super) fn proxies(&self) -> &Proxies {
        &self.0.proxies
    }

    pub(super) fn encryption(&self) -> &Encryption {
        &self.0.encryption
    }

    fn contents(&self, inode: Inode) -> Option<Rc<Contents>> {
        Some(self.0.open.borrow().get(&inode)?.contents.clone())
    }

    /// Adds this client's unreported writes to what the proxy has said.
    pub(super) fn reconcile(&self, attributes: Attributes) -> Attributes {
        self.proxies().learn(&attributes);
        match self.contents(attributes.inode) {
            Some(contents) => contents.reconcile(attributes),
            None => attributes,
        }
    }
}
