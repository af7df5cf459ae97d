//! The courier's thread, and what it has the client's shard do.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::error::Error;
use std::os::fd::{IntoRawFd, RawFd};
use std::path::Path;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io};

use libc::iovec;
use penstock_client::files::{File, FileSystem};
use penstock_client::{Client, Config, Objects, Remote};
use penstock_lane::Facts;
use penstock_p9p::{Credentials, Inode, OpenFlags};
use penstock_transport::Preference;

use super::job::{Job, Lent, Work};
use crate::settings::{self, Straight};

const RDMA_DEVICES: &str = "/sys/class/infiniband";
/// Every rank of a node has a pool of its own.
const MAX_POOL_BYTES: usize = 64 << 20;
/// The program may close a descriptor unseen, and an open file keeps its space when it is removed.
const IDLE_LIMIT: Duration = Duration::from_secs(5);

pub struct Dispatcher {
    files: Remote<Files>,
    _client: Client,
}

/// It lives on the shard.
struct Files {
    filesystem: Rc<FileSystem>,
    caller: Credentials,
    /// By the program's descriptor.
    reading: RefCell<BTreeMap<RawFd, Rc<Reading>>>,
}

struct Reading {
    file: File,
    is_in_use: Cell<bool>,
}

pub fn connect(config: &Path, facts: &Facts) -> Result<Dispatcher, Box<dyn Error>> {
    let mut config = Config::load(config)?;
    choose_tcp(&mut config)?;
    leave_descriptors().map_err(|error| format!("cannot keep its descriptors apart: {error}"))?;
    config.client.pool_bytes = config.client.pool_bytes.min(MAX_POOL_BYTES);
    let mut client = Client::connect(&config)?;
    let (cluster, id) = (facts.cluster, Inode(facts.inode).filesystem());
    let name = client.with_objects(async move |objects: Objects| {
        let map = objects.monitors().map();
        map.filesystem(id).filter(|_| map.id == cluster).map(|found| found.name.clone())
    })?;
    let name = name.ok_or("the configuration is that of another cluster than the mount's")?;
    if config.filesystems.first().is_none_or(|first| first.name != name) {
        drop(client);
        client = Client::connect_to(&config, &name)?;
    }
    let caller = client.credentials().clone();
    let files = client.filesystem()?.wait(async |filesystem| {
        Ok(Remote::new(Files { filesystem, caller, reading: RefCell::default() }))
    })?;
    Ok(Dispatcher { files, _client: client })
}

/// The libraries of RDMA keep descriptors for the whole process, which the program may use too, so
/// they cannot serve two tables. Where the mount may have RDMA, it is likely to be faster than TCP.
fn choose_tcp(config: &mut Config) -> Result<(), &'static str> {
    let has_device = || fs::read_dir(RDMA_DEVICES).is_ok_and(|mut all| all.next().is_some());
    let is_wanted = config.transport == Preference::Tcp || settings::straight() == Straight::Always;
    if !is_wanted && has_device() {
        return Err("this node has RDMA, which only the mount can use");
    }
    config.transport = Preference::Tcp;
    Ok(())
}

/// Gives this thread, and those that it starts, a table in which only the standard streams are taken.
fn leave_descriptors() -> io::Result<()> {
    let [last, flags] = [u32::MAX, libc::CLOSE_RANGE_UNSHARE].map(u64::from);
    // SAFETY: the descriptors are closed in a copy of the table, and nothing on this thread has any.
    if unsafe { libc::syscall(libc::SYS_close_range, 0u64, last, flags) } != 0 {
        return Err(io::Error::last_os_error());
    }
    for _ in 0..=libc::STDERR_FILENO {
        let _ = fs::File::options().read(true).write(true).open("/dev/null")?.into_raw_fd();
    }
    Ok(())
}

impl Dispatcher {
    pub fn serve(self, jobs: &Receiver<Job>) {
        let mut sweep_at = Instant::now() + IDLE_LIMIT;
        loop {
            match jobs.recv_timeout(IDLE_LIMIT) {
                Ok(Job::Awaited(work, answer)) => {
                    self.files.spawn(async |files| answer.give(files.work(work).await));
                }
                Ok(Job::Close(fd)) => {
                    self.files
                        .spawn(async move |files| drop(files.reading.borrow_mut().remove(&fd)));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= sweep_at {
                sweep_at = Instant::now() + IDLE_LIMIT;
                self.files.spawn(async |files| files.close_idle());
            }
        }
    }
}

impl Files {
    async fn work(&self, work: Work) -> Option<usize> {
        match work {
            Work::Refresh { fd, inode } => self.refresh(fd, inode).await.map(|()| 0),
            Work::Read { fd, offset, mut into } => {
                let reading = self.reading.borrow().get(&fd)?.clone();
                reading.is_in_use.set(true);
                reading.file.read_into(into.bytes(), offset).await.ok()
            }
            Work::Write { inode, offset, parts } => {
                self.write(inode, offset, parts).await.map(|()| 0)
            }
        }
    }

    async fn refresh(&self, fd: RawFd, inode: Inode) -> Option<()> {
        let known = self.reading.borrow_mut().remove(&fd);
        let reading = match known.filter(|it| it.file.attributes_at_open().inode == inode) {
            Some(reading) => {
                reading.file.sync().await.ok()?;
                reading.file.stat().await.ok()?;
                reading
            }
            None => {
                let file = self.filesystem.open_file(&self.caller, inode, OpenFlags::READ_ONLY);
                Rc::new(Reading { file: file.await.ok()?, is_in_use: Cell::new(true) })
            }
        };
        self.reading.borrow_mut().insert(fd, reading);
        Some(())
    }

    /// The file is open only meanwhile, so that a process that ends is not taken for a dead writer.
    async fn write(&self, inode: Inode, mut offset: u64, parts: Lent<iovec>) -> Option<()> {
        let file =
            self.filesystem.open_file(&self.caller, inode, OpenFlags::WRITE_ONLY).await.ok()?;
        let mut is_whole = file.attributes_at_open().mode.privilege_bits() == 0;
        for part in parts.parts() {
            is_whole = is_whole && file.write_at(offset, part).await.is_ok();
            offset += part.len() as u64;
        }
        // Even after a failure: nothing may land once the kernel has made the write again.
        let closed = file.close().await;
        // The proxy is told of the closing in the background, and this follows that.
        let _ = self.filesystem.stat(inode).await;
        closed.ok().filter(|()| is_whole)
    }

    fn close_idle(&self) {
        self.reading.borrow_mut().retain(|_, reading| reading.is_in_use.replace(false));
    }
}
