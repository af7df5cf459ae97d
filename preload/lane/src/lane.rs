//! A lane's contents.
//!
//! ```text
//! lane    state[8] read_bytes[8] padding, to 64 bytes; then records
//! state   how many bytes of records are committed, and in the top bit whether the lane is open
//! record  stamp_ns[8] wall_clock_ns[8] offset[8] bytes[8] data padding, to a multiple of 64 bytes,
//!         and to 4 KiB at least
//! ```
//!
//! A write is committed, and a lane is stopped, by one atomic change to the state. So the mount has
//! each write whole or not at all, and its writer knows which.

use std::os::fd::{OwnedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use std::{ptr, slice};

use rustix::io::Result;
use rustix::time::{ClockId, clock_gettime};

use crate::memory::Memory;

/// The longest write that a lane takes.
pub const MAX_WRITE_BYTES: usize = 4 << 20;
const LINE_BYTES: usize = 64;
const RECORDS_BYTES: usize = MAX_WRITE_BYTES + LINE_BYTES;
const LANE_BYTES: usize = LINE_BYTES + RECORDS_BYTES;
/// The mount may need a page for the shortest write, and so takes no more than a lane of them.
const MIN_RECORD_BYTES: usize = 4096;
const OPEN: u64 = 1 << 63;

#[repr(C)]
struct Header {
    state: AtomicU64,
    read_bytes: AtomicU64,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Label {
    stamp_ns: u64,
    wall_clock_ns: u64,
    offset: u64,
    bytes: u64,
}

/// It starts out stopped.
pub struct Lane(Memory);

/// A write that is in a lane, but that the mount cannot see yet.
pub struct Draft<'a> {
    lane: &'a mut Lane,
    position: usize,
    bytes: usize,
}

/// A committed write.
pub struct Record<'a> {
    /// Orders it among those of all lanes.
    pub stamp_ns: u64,
    pub since_1970: Duration,
    pub offset: u64,
    /// Only for copying: its writer could still change it, to its own loss.
    pub data: &'a [u8],
    /// The position of the next record.
    pub end: usize,
}

/// The clock of [`Record::stamp_ns`].
pub fn stamp_ns() -> u64 {
    read_ns(ClockId::Monotonic)
}

fn read_ns(clock: ClockId) -> u64 {
    Duration::try_from(clock_gettime(clock)).map_or(0, |time| time.as_nanos() as u64)
}

/// Where a record ends, if it fits.
fn end_of(position: usize, data_bytes: usize) -> Option<usize> {
    let end = position.checked_add(data_bytes)?.checked_add(size_of::<Label>())?;
    (end <= RECORDS_BYTES)
        .then(|| end.next_multiple_of(LINE_BYTES).max(position + MIN_RECORD_BYTES))
}

impl Lane {
    pub fn id(&self) -> u64 {
        self.0.id
    }

    fn header(&self) -> &Header {
        // SAFETY: the mapping starts on a page, and any bits are a header.
        unsafe { &*self.0.start().cast() }
    }

    fn at(&self, position: usize) -> *mut u8 {
        self.0.start().wrapping_add(LINE_BYTES + position)
    }

    fn committed_bytes(&self) -> usize {
        (self.header().state.load(SeqCst) & !OPEN) as usize
    }
}

/// The process's side.
impl Lane {
    /// The descriptor is for [`Request::Attach`](crate::Request::Attach), and may be closed then.
    pub fn create() -> Result<(Self, OwnedFd)> {
        Memory::create(LANE_BYTES).map(|(memory, file)| (Self(memory), file))
    }

    pub fn is_open(&self) -> bool {
        self.header().state.load(SeqCst) & OPEN != 0
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.is_open() && end_of(self.committed_bytes(), bytes).is_some()
    }

    /// Copies the parts of one write into the lane, if they fit.
    pub fn draft<'a>(&mut self, parts: impl IntoIterator<Item = &'a [u8]>) -> Option<Draft<'_>> {
        let (position, mut bytes) = (self.committed_bytes(), 0);
        end_of(position, 0)?;
        for part in parts {
            end_of(position, bytes + part.len())?;
            let to = self.at(position + size_of::<Label>() + bytes);
            // SAFETY: it fits, and the mount reads nothing past what is committed.
            unsafe { ptr::copy_nonoverlapping(part.as_ptr(), to, part.len()) };
            bytes += part.len();
        }
        Some(Draft { lane: self, position, bytes })
    }

    /// A reading lane has no records, so their room is the process's own.
    pub fn spare_room(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.at(0), RECORDS_BYTES) }
    }

    pub fn count_read(&self, bytes: usize) {
        self.header().read_bytes.fetch_add(bytes as u64, SeqCst);
    }
}

impl Draft<'_> {
    /// Hands the write over, unless the lane has been stopped.
    #[must_use]
    pub fn commit(self, offset: u64) -> bool {
        let Self { lane, position, bytes } = self;
        let Some(end) = end_of(position, bytes) else { return false };
        let wall_clock_ns = read_ns(ClockId::Realtime);
        let label = Label { stamp_ns: stamp_ns(), wall_clock_ns, offset, bytes: bytes as u64 };
        // SAFETY: as in `draft`.
        unsafe { lane.at(position).cast::<Label>().write_unaligned(label) };
        let [before, after] = [position, end].map(|bytes| OPEN | bytes as u64);
        lane.header().state.compare_exchange(before, after, SeqCst, SeqCst).is_ok()
    }
}

/// The mount's side.
impl Lane {
    /// The lane that a thread of the user `uid` has under this descriptor.
    pub fn adopt(thread: u32, descriptor: RawFd, uid: u32) -> Result<Self> {
        Memory::adopt(thread, descriptor, uid, LANE_BYTES).map(Self)
    }

    /// Empties the lane, and opens it.
    pub fn renew(&self) {
        self.header().state.store(OPEN, SeqCst);
    }

    pub fn stop(&self) {
        self.header().state.fetch_and(!OPEN, SeqCst);
    }

    /// The record at `position`, which is zero or the end of another.
    pub fn record(&self, position: usize) -> Option<Record<'_>> {
        if end_of(position, 0)? > self.committed_bytes() {
            return None;
        }
        // SAFETY: the label is within the mapping, and is read once, so it stays as it is checked.
        let label = unsafe { self.at(position).cast::<[u8; size_of::<Label>()]>().read_volatile() };
        // SAFETY: any bits are a label.
        let label = unsafe { label.as_ptr().cast::<Label>().read_unaligned() };
        let bytes = usize::try_from(label.bytes).ok()?;
        let end = end_of(position, bytes)?;
        // SAFETY: the data is within the mapping, and nothing depends on its values.
        let data = unsafe { slice::from_raw_parts(self.at(position + size_of::<Label>()), bytes) };
        let since_1970 = Duration::from_nanos(label.wall_clock_ns);
        Some(Record { stamp_ns: label.stamp_ns, since_1970, offset: label.offset, data, end })
    }

    /// What the process has read since the last call.
    pub fn take_read_bytes(&self) -> u64 {
        self.header().read_bytes.swap(0, SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;
    use std::process;

    use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
    use rustix::io::Errno;
    use rustix::process::geteuid;

    use super::*;

    fn adopt(file: &impl AsRawFd) -> Result<Lane> {
        Lane::adopt(process::id(), file.as_raw_fd(), geteuid().as_raw())
    }

    fn both_sides() -> (Lane, Lane) {
        let (writer, file) = Lane::create().unwrap();
        let mount = adopt(&file).unwrap();
        mount.renew();
        (writer, mount)
    }

    #[test]
    fn a_write_shows_once_it_is_committed_and_never_if_the_lane_stops_first() {
        let (mut writer, mount) = both_sides();
        let draft = writer.draft([&b"two "[..], b"parts"]).unwrap();
        assert!(mount.record(0).is_none());
        assert!(draft.commit(7));
        let draft = writer.draft([&b"late"[..]]).unwrap();
        mount.stop();
        assert!(!draft.commit(0));
        let record = mount.record(0).unwrap();
        assert_eq!((record.offset, record.data), (7, &b"two parts"[..]));
        assert!(mount.record(record.end).is_none());
    }

    #[test]
    fn the_longest_write_fills_the_lane_until_it_is_renewed() {
        let (mut writer, mount) = both_sides();
        assert!(writer.draft([&vec![1; MAX_WRITE_BYTES][..]]).unwrap().commit(0));
        assert!(!writer.has_room_for(1) && writer.draft([&[1][..]]).is_none());
        mount.renew();
        assert!(writer.has_room_for(MAX_WRITE_BYTES));
    }

    #[test]
    fn short_writes_count_as_a_page_each() {
        let (mut writer, _mount) = both_sides();
        let write = |_: &u32| writer.draft([&[1][..]]).is_some_and(|draft| draft.commit(0));
        assert_eq!((0..).take_while(write).count(), RECORDS_BYTES.div_ceil(MIN_RECORD_BYTES));
    }

    #[test]
    fn a_scribbled_lane_gives_no_record_outside_itself() {
        let (mut writer, mount) = both_sides();
        writer.spare_room().fill(0xff);
        writer.header().state.store(u64::MAX, SeqCst);
        for position in [0, RECORDS_BYTES - LINE_BYTES, RECORDS_BYTES] {
            assert!(mount.record(position).is_none());
        }
    }

    #[test]
    fn only_the_users_own_sealed_memory_is_adopted() {
        let (_lane, file) = Lane::create().unwrap();
        let stranger = geteuid().as_raw() + 1;
        assert_eq!(Lane::adopt(process::id(), file.as_raw_fd(), stranger).err(), Some(Errno::PERM));
        let plain = std::fs::File::open(env!("CARGO_MANIFEST_PATH")).unwrap();
        assert_eq!(adopt(&plain).err(), Some(Errno::PERM));
        let unsealed = memfd_create(c"unsealed", MemfdFlags::CLOEXEC).unwrap();
        ftruncate(&unsealed, LANE_BYTES as u64).unwrap();
        assert_eq!(adopt(&unsealed).err(), Some(Errno::INVAL));
        let (_short, file) = Memory::create(LINE_BYTES).unwrap();
        assert_eq!(adopt(&file).err(), Some(Errno::INVAL));
    }
}
