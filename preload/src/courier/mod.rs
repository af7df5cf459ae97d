//! The client in this process, and the *courier*, a thread that carries jobs to it.
//!
//! The client's threads have a table of descriptors of their own, and block every signal. So the
//! program cannot see, close or replace their sockets, and a child inherits none. The price is that
//! the program's threads cannot wake the client, which takes a descriptor. They wake the courier.

mod job;
mod thread;

use std::ffi::CStr;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use libc::iovec;
use nix::sys::signal::{SigSet, SigmaskHow};
use penstock_lane::{Facts, Request};
use penstock_p9p::Inode;
use rustix::process::{Pid, getpid};

use self::job::{Answer, Job, Lent, Work};
use crate::settings::{self, CONFIG_VARIABLE, Straight};

/// The client's shard has the same.
const THREAD_NAME: &CStr = c"penstock-client";
const MAX_JOBS: usize = 256;
/// How long the first call waits for the client to connect. It goes on trying behind.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Courier {
    /// A child of `vfork` shares this memory, and must start no thread in it.
    owner: Pid,
    has_begun: AtomicBool,
    line: OnceLock<Line>,
}

/// To a client that is connected.
struct Line {
    jobs: SyncSender<Job>,
    /// Of the file that it was started for.
    facts: Facts,
}

#[derive(Clone, Copy)]
pub struct Client(&'static Line);

impl Courier {
    pub fn new() -> Self {
        Self { owner: getpid(), has_begun: AtomicBool::new(false), line: OnceLock::new() }
    }

    pub fn client(&'static self) -> Option<Client> {
        self.line.get().filter(|_| self.owner == getpid()).map(Client)
    }

    /// The first call starts it, for the file system of this file.
    pub fn client_for(&'static self, file: BorrowedFd) -> Option<Client> {
        if settings::straight() != Straight::Never
            && !self.has_begun.load(SeqCst)
            && self.owner == getpid()
            && let Ok(facts) = Request::Describe.send(file)
            && !self.has_begun.swap(true, SeqCst)
            && let Err(cause) = self.start(facts)
        {
            settings::explain(|| cause);
        }
        self.client()
    }

    fn start(&'static self, facts: Facts) -> Result<(), String> {
        let config = settings::config().ok_or_else(|| format!("{CONFIG_VARIABLE} is not set"))?;
        let (report, started) = mpsc::channel();
        let run = move || {
            let (jobs, queue) = mpsc::sync_channel(MAX_JOBS);
            match thread::connect(config, &facts) {
                Ok(dispatcher) => {
                    self.line.get_or_init(|| Line { jobs, facts });
                    let _ = report.send(Ok(()));
                    dispatcher.serve(&queue);
                }
                Err(error) => drop(report.send(Err(error.to_string()))),
            }
        };
        let builder = std::thread::Builder::new().name(THREAD_NAME.to_string_lossy().into());
        without_signals(|| builder.spawn(run))
            .map_err(|it| format!("cannot start a thread: {it}"))?;
        started.recv_timeout(PATIENCE).map_err(|_| "the cluster has not answered yet")?
    }

    pub fn owns_this_thread(&self) -> bool {
        self.has_begun.load(SeqCst) && {
            let mut name = [0u8; 16];
            // SAFETY: a thread's name takes 16 bytes at most.
            unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
            name.starts_with(THREAD_NAME.to_bytes_with_nul())
        }
    }

    /// The client closes what it has open for this descriptor.
    pub fn close(&'static self, fd: RawFd) {
        if let Some(Client(line)) = self.client() {
            let _ = without_signals(|| line.jobs.try_send(Job::Close(fd)));
        }
    }
}

/// Each call gives `None` if it fails, for whatever cause.
impl Client {
    pub fn serves(self, file: &Facts) -> bool {
        let filesystem = |facts: &Facts| (facts.cluster, Inode(facts.inode).filesystem());
        filesystem(file) == filesystem(&self.0.facts)
    }

    /// Has later reads of `fd` be of this file, as it is now.
    pub fn refresh(self, fd: RawFd, inode: u64) -> Option<()> {
        self.ask(Work::Refresh { fd, inode: Inode(inode) }).map(drop)
    }

    /// # Safety
    /// The buffers must be writable, and nobody else's meanwhile.
    pub unsafe fn read(
        self,
        fd: RawFd,
        offset: u64,
        buffers: impl IntoIterator<Item = *mut [u8]>,
    ) -> Option<usize> {
        let mut done_bytes = 0;
        for buffer in buffers {
            let offset = offset + done_bytes as u64;
            // SAFETY: `ask` returns only once the job has been answered.
            let into = unsafe { Lent::buffer(buffer) };
            let bytes = self.ask(Work::Read { fd, offset, into })?;
            done_bytes += bytes;
            if bytes < buffer.len() {
                break;
            }
        }
        Some(done_bytes)
    }

    /// Returns once the data and the size are durable.
    ///
    /// # Safety
    /// The parts must be readable meanwhile.
    pub unsafe fn write(self, inode: u64, offset: u64, parts: &[iovec]) -> Option<()> {
        // SAFETY: `ask` returns only once the job has been answered.
        let parts = unsafe { Lent::list(parts) };
        self.ask(Work::Write { inode: Inode(inode), offset, parts }).map(drop)
    }

    /// A handler that jumped out of the wait would leave the job with a dead stack.
    fn ask(self, work: Work) -> Option<usize> {
        without_signals(|| {
            Answer::wait_for(|answer| drop(self.0.jobs.try_send(Job::Awaited(work, answer))))
        })
    }
}

/// Threads that `work` starts keep them blocked.
fn without_signals<T>(work: impl FnOnce() -> T) -> T {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let output = work();
    let _ = before.map(|mask| mask.thread_set_mask());
    output
}
