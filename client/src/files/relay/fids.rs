//! A session's fids: where each stands, and what it is being used for.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use penstock_p9p::plain::Fid;
use penstock_p9p::server::Turn;
use penstock_p9p::{
    Attributes, Credentials, District, Errno, Inode, OpenFlags, Party, Portion, Space,
};
use penstock_runtime::{Permit, Semaphore};

use super::room::Room;
use super::xattrs::Draft;
use crate::Error;
use crate::files::{File, FileSystem, Name};

const MAX_FIDS: usize = 1 << 16;
/// Values of extended attributes that a session's fids may hold between them.
const XATTR_BUFFER_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct Cursor {
    pub filesystem: FileSystem,
    /// Who attached the fid that this one descends from.
    pub caller: Rc<Credentials>,
    pub inode: Inode,
    /// The name that it was reached by, unless that was an attach, `.` or `..`.
    pub entry: Option<Name>,
}

impl Cursor {
    pub fn name(&self, name: &[u8]) -> Result<Name, Error> {
        Name::new(self.inode, name)
    }

    pub async fn stat(&self) -> Result<Attributes, Error> {
        self.filesystem.stat(self.inode).await
    }

    pub async fn measure(&self) -> Result<Space, Error> {
        self.filesystem.measure(self.inode).await
    }

    /// The last wait before a change to the file. A change that has been sent cannot be taken
    /// back, so a flush can stop it only here, while there is no proxy to send it to.
    pub async fn before_change(&self, turn: &Turn) -> Result<(), Error> {
        turn.unless_flushed(self.filesystem.proxies().reachable(self.inode.home())).await?
    }

    /// As [`before_change`](Self::before_change), for a change to a name.
    pub async fn before_change_at(&self, turn: &Turn, at: &Name) -> Result<(), Error> {
        let district = at.district(&self.filesystem);
        turn.unless_flushed(self.filesystem.proxies().reachable(district)).await?
    }
}

pub struct Opening {
    pub file: File,
    pub flags: OpenFlags,
    pub _room: Portion,
}

pub enum Role {
    Unopened,
    /// The calls in progress share it, so the file stays open for them if the fid is clunked.
    Open(Rc<Opening>),
    ReadingXattr(XattrBuffer),
    WritingXattr(Draft),
}

pub struct XattrBuffer {
    pub value: Vec<u8>,
    _room: (Permit, Portion),
}

pub struct Fids {
    table: RefCell<BTreeMap<Fid, (Cursor, Role)>>,
    xattr_room: Semaphore,
    shared_room: Rc<Room>,
    party: Party,
    /// As large as the table.
    portion: RefCell<Portion>,
}

impl Fids {
    pub fn new(shared_room: Rc<Room>, party: Party) -> Self {
        Self {
            table: RefCell::default(),
            xattr_room: Semaphore::new(XATTR_BUFFER_BYTES),
            portion: RefCell::new(shared_room.fids.charge(party, 0)),
            shared_room,
            party,
        }
    }

    pub fn with<T>(
        &self,
        fid: Fid,
        work: impl FnOnce(&mut Cursor, &mut Role) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let mut table = self.table.borrow_mut();
        let (cursor, role) = table.get_mut(&fid).ok_or(Errno::EBADF)?;
        work(cursor, role)
    }

    pub fn cursor(&self, fid: Fid) -> Result<Cursor, Errno> {
        self.with(fid, |cursor, _| Ok(cursor.clone()))
    }

    pub fn unopened(&self, fid: Fid) -> Result<Cursor, Errno> {
        self.with(fid, |cursor, role| match role {
            Role::Unopened => Ok(cursor.clone()),
            _ => Err(Errno::EBADF),
        })
    }

    pub fn opening(&self, fid: Fid) -> Result<(Cursor, Rc<Opening>), Errno> {
        self.with(fid, |cursor, role| match role {
            Role::Open(opening) => Ok((cursor.clone(), opening.clone())),
            _ => Err(Errno::EBADF),
        })
    }

    pub fn insert(&self, fid: Fid, cursor: Cursor, role: Role) -> Result<(), Errno> {
        let mut table = self.table.borrow_mut();
        if table.len() >= MAX_FIDS || self.shared_room.fids.room(self.party) == 0 {
            return Err(Errno::EMFILE);
        }
        match table.entry(fid) {
            Entry::Vacant(vacancy) if fid != Fid::NONE => vacancy.insert((cursor, role)),
            _ => return Err(Errno::EBADF),
        };
        self.portion.borrow_mut().resize(table.len());
        Ok(())
    }

    /// Moves a fid that is still unopened, and gives it its role.
    pub fn replace(&self, fid: Fid, cursor: Cursor, role: Role) -> Result<(), Errno> {
        self.unopened(fid)?;
        self.table.borrow_mut().insert(fid, (cursor, role));
        Ok(())
    }

    /// Ends a walk from `fid`, which moves it if `new_fid` is the same.
    pub fn arrive(&self, fid: Fid, new_fid: Fid, cursor: Cursor, role: Role) -> Result<(), Errno> {
        if fid == new_fid {
            self.replace(fid, cursor, role)
        } else {
            self.insert(new_fid, cursor, role)
        }
    }

    pub fn remove(&self, fid: Fid) -> Result<(Cursor, Role), Errno> {
        let mut table = self.table.borrow_mut();
        let removed = table.remove(&fid).ok_or(Errno::EBADF)?;
        self.portion.borrow_mut().resize(table.len());
        Ok(removed)
    }

    /// Empties the table.
    pub fn take_openings(&self) -> impl Iterator<Item = Rc<Opening>> {
        self.table.take().into_values().filter_map(|(_, role)| match role {
            Role::Open(opening) => Some(opening),
            _ => None,
        })
    }

    pub fn room_to_open(&self, cursor: &Cursor, district: District) -> Result<Portion, Errno> {
        self.shared_room.for_opening(self.party, (cursor.inode.filesystem(), district))
    }

    /// A buffer that holds `value` and may grow to `room_bytes`.
    pub fn xattr_buffer(&self, value: Vec<u8>, room_bytes: usize) -> Result<XattrBuffer, Errno> {
        let shared = self.shared_room.xattr_bytes.take(self.party, room_bytes);
        let room = self.xattr_room.try_acquire(room_bytes).zip(shared);
        Ok(XattrBuffer { value, _room: room.ok_or(Errno::ENOMEM)? })
    }
}
