//! Files and directories: POSIX's rules, as transactions on the database.

mod access;
mod answers;
mod attributes;
pub mod check;
mod contents;
mod depth;
mod directories;
mod districts;
mod fragments;
mod grace;
mod layouts;
mod locks;
mod names;
mod opening;
mod reclaim;
mod recovery;
mod schema;
mod storage;
mod truncation;
mod writers;
mod xattrs;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;

use futures::future::{join, join5};
use penstock_client::Objects;
use penstock_p9p::{
    Attributes, District, Errno, FileKind, GRACE, Inode, Layout, Mode, Revision, Time,
};
use penstock_runtime::{Instant, now, random};

use self::answers::Answers;
use self::depth::{ROOT_HEADROOM, Raise};
use self::grace::Reopens;
use self::schema::{Common, Entries, File, Header, LayoutVersion, Queue};
use self::truncation::Cutting;
use crate::database::{Allowance, Database, Transaction, Watch};
use crate::peers::Peers;
use crate::sessions::{Clients, Holds, LockTable, Sessions, require};
use crate::term::Term;
use crate::{Error, Owner};

/// Anyone may make files, and only their owners may remove them.
const ROOT_PERMISSIONS: u32 = 0o1777;

/// What is the same for all the districts that a proxy serves.
#[derive(Clone)]
pub struct Settings {
    pub owner: Owner,
    /// A directory with more entries than this is spread.
    pub spread_after: u32,
    pub cache: Rc<Allowance>,
}

/// One term's view of a district.
pub struct Namespace {
    term: Term,
    header: Header,
    settings: Settings,
    objects: Objects,
    pub database: Database,
    peers: Rc<Peers>,
    answers: Rc<Answers>,
    sessions: Sessions,
    /// These three are those of `sessions`. Transactions change them as they commit.
    holds: Rc<RefCell<Holds>>,
    clients: Rc<RefCell<Clients>>,
    locks: Rc<LockTable>,
    cutting: Cutting,
    /// While there is one, clients of the last term may have any file open.
    grace_end: Cell<Option<Instant>>,
    reopens: Reopens,
    /// How often a writer has gone without reporting all that it wrote.
    abandonments: Rc<Cell<u64>>,
    /// It picks the district of the next directory.
    directory_turn: Cell<u64>,
    reclaim_due: Rc<Watch>,
    spread_due: Rc<Watch>,
}

/// Why a transaction changed nothing.
enum Stop {
    Refused(Errno),
    /// It met a file that is half truncated. Try to finish that, and try again either way.
    PendingCut(Inode),
    /// It cannot go on unless a truncation that has failed before succeeds now.
    FailedCut(Inode),
    /// A directory needs more headroom, and may have it.
    Cramped(Raise),
}

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl Namespace {
    pub async fn open(objects: Objects, term: Term, settings: Settings) -> Result<Self, Error> {
        let header = Header::of(term.filesystem, term.district);
        let peers = Rc::new(Peers::new(objects.clone(), term.filesystem));
        let database =
            Database::open(objects.clone(), term, settings.cache.clone(), peers.clone()).await?;
        let sessions = Sessions::default();
        Ok(Self {
            term,
            header,
            settings,
            objects,
            peers,
            answers: Rc::default(),
            holds: sessions.holds.clone(),
            clients: sessions.clients.clone(),
            locks: sessions.locks.clone(),
            sessions,
            cutting: Cutting::default(),
            grace_end: Cell::new((!database.is_new()).then(|| now() + GRACE)),
            reopens: Reopens::default(),
            abandonments: Rc::default(),
            directory_turn: Cell::new(random() >> 1),
            reclaim_due: database.watch(header.queue(Queue::Reclaim)),
            spread_due: database.watch(header.queue(Queue::Spread)),
            database,
        })
    }

    /// Gets ready for clients.
    pub async fn begin(&self) -> Result<(), Errno> {
        if self.term.district == District::FIRST {
            self.database.transact(|transaction| self.found(transaction)).await?;
            self.admit_districts().await?;
        }
        self.grace_end.set(self.grace_end.get().map(|_| now() + GRACE));
        Ok(())
    }

    /// Gives a new file system its root.
    fn found(&self, transaction: &mut Transaction) -> Result<(), Errno> {
        if !transaction.contains(&self.header.common())? {
            let root = self.next_inode(transaction, District::FIRST)?;
            let mode = Mode::new(FileKind::Directory, ROOT_PERMISSIONS);
            let root = File::new(root, root, mode, self.settings.owner, self.default_layout());
            transaction.save(&File { headroom: ROOT_HEADROOM, ..root });
            self.save_common(
                transaction,
                Common { districts: 1, layouts: LayoutVersion::default() },
            );
        }
        Ok(())
    }

    /// The work that no call waits for.
    pub async fn tidy(&self) -> Infallible {
        let (spread, grow) = (self.spread_directories(), self.follow_growth());
        let reclaim = join(self.reclaim(), self.prune_answers());
        let outlast = async |grace_end| self.reopens.outlast(grace_end).await;
        let close = async |session, open| self.close_abandoned(session, open).await;
        let expire = self.sessions.watch(outlast, close);
        join5(spread, grow, reclaim, expire, self.finish_old_cuts()).await.0
    }

    fn is_in_grace(&self) -> bool {
        self.grace_end.get().is_some()
    }

    /// Runs a transaction, clearing what stands in its way.
    async fn transact<T>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T, Stop>,
    ) -> Result<T, Errno> {
        loop {
            match self.database.transact(&mut work).await {
                Ok(answer) => return Ok(answer),
                Err(Stop::Refused(errno)) => return Err(errno),
                Err(Stop::PendingCut(inode)) => drop(self.attempt_cut(inode).await?),
                Err(Stop::FailedCut(inode)) => self.finish_cut(inode).await?,
                Err(Stop::Cramped(raise)) => Box::pin(self.raise(raise)).await?,
            }
        }
    }

    /// Whatever state its objects are in. `ESTALE` if there is no such file.
    fn record(&self, transaction: &mut Transaction, inode: Inode) -> Result<File, Errno> {
        self.require_known(transaction, inode)?;
        transaction.get(&schema::file(inode))?.ok_or(Errno::ESTALE)
    }

    /// Once any truncation of it has ended, if only by failing. That of another district's file
    /// is not waited for, so its attributes must not be shown.
    fn file(&self, transaction: &mut Transaction, inode: Inode) -> Result<File, Stop> {
        let file = self.record(transaction, inode)?;
        match file.pending_cut {
            Some(cut) if !cut.has_failed && self.is_home(inode) => Err(Stop::PendingCut(inode)),
            _ => Ok(file),
        }
    }

    async fn load(&self, inode: Inode) -> Result<File, Errno> {
        self.transact(|transaction| self.file(transaction, inode)).await
    }

    /// The attributes to show, for those in a record of this district.
    async fn completed(&self, attributes: Attributes) -> Result<Attributes, Errno> {
        if attributes.fragments > 1 {
            return self.with_fragments(attributes).await;
        }
        Ok(self.recovered(attributes).await)
    }
}

impl Transaction<'_> {
    fn save(&mut self, file: &File) {
        self.put(schema::file(file.inode()), file);
    }
}

impl File {
    fn new(inode: Inode, parent: Inode, mode: Mode, owner: Owner, layout: Layout) -> Self {
        let now = Time::now();
        Self {
            attributes: Attributes {
                inode,
                generation: 0,
                mode,
                uid: owner.uid,
                gid: owner.gid,
                links: if mode.is(FileKind::Directory) { 2 } else { 1 },
                device: 0,
                size: 0,
                accessed: now,
                modified: now,
                changed: now,
                revision: Revision::default(),
                block_bytes: layout.block_bytes(),
                fragments: 1,
            },
            layout,
            layout_as_of: LayoutVersion::default(),
            entries: Entries::default(),
            parent,
            reach_bytes: 0,
            modified_set_at: Time::default(),
            pending_cut: None,
            oldest_sound_revision: Revision::default(),
            headroom: 0,
        }
    }

    fn inode(&self) -> Inode {
        self.attributes.inode
    }

    fn is(&self, kind: FileKind) -> bool {
        self.attributes.mode.is(kind)
    }

    fn require_regular(&self) -> Result<(), Errno> {
        require(!self.is(FileKind::Directory), Errno::EISDIR)?;
        require(self.is(FileKind::File), Errno::EINVAL)
    }

    /// For whatever would add to the file, since a pending cut would take that away again.
    fn require_cut(&self) -> Result<(), Stop> {
        self.pending_cut.map_or(Ok(()), |_| Err(Stop::FailedCut(self.inode())))
    }

    fn mark_changed(&mut self) {
        self.attributes.changed = Time::now();
    }

    fn mark_modified(&mut self) {
        self.mark_changed();
        self.attributes.modified = self.attributes.changed;
    }
}
