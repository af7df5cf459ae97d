//! A mount, from its start to its end.

use std::num::NonZero;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::{io, process, thread};

use fuser::{MountOption, Session, SessionACL};
use nix::sys::signal::{SigSet, Signal};
use penstock_client::{Client, Config};

use crate::dispatch::Dispatcher;
use crate::lock_flags::LockFlags;
use crate::page_cache::PageCache;
use crate::server::Server;
use crate::{Error, mount_point};

/// They only copy written data and pass requests on, so a few keep up with any network.
const THREADS: (usize, usize) = (2, 8);

/// A file system that the kernel has mounted. Calls on it wait for [`serve`](Self::serve).
pub struct Mount {
    session: Session<Dispatcher>,
    server: Arc<Server>,
    client: Client,
}

/// What programs may do in a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
    /// All that needs no key, if the file system is encrypted and its key cannot be found.
    KeyOptional,
}

enum Ending {
    Unmounted(io::Result<()>),
    Signalled,
}

impl Mount {
    /// Mounts the file system of this name, or the first in `config`. With a `key_file`, it must be
    /// encrypted under that.
    ///
    /// Call it before starting any thread: it blocks the signals that `serve` waits for.
    pub fn new(
        config: &Config,
        filesystem: Option<&str>,
        directory: &Path,
        access: Access,
        key_file: Option<&Path>,
    ) -> Result<Self, Error> {
        mount_point::prepare(directory)?;
        let failed = |cause| Error::Mount { directory: directory.into(), cause };
        let lock_flags = LockFlags::open().map_err(Error::NoProc)?;
        let signals = ending_signals();
        signals.thread_block().map_err(|it| failed(it.into()))?;
        let client = match filesystem {
            Some(name) => Client::connect_to(config, name),
            None => Client::connect(config),
        }?;
        // Threads inherit the mask, so until the mount exists this one alone takes the signals.
        let _ = signals.thread_unblock();
        let has_key = match key_file {
            Some(file) => client.use_key_file(file),
            None if access == Access::KeyOptional => Ok(()),
            None => client.check_key(),
        };
        let server = has_key.and_then(|()| Server::new(&client, lock_flags));
        signals.thread_block().map_err(|it| failed(it.into()))?;
        let server = Arc::new(server?);
        let dispatcher = Dispatcher(server.clone());
        let session = Session::new(dispatcher, directory, &options(access)).map_err(failed)?;
        server.notifier.get_or_init(|| session.notifier());
        server.page_cache.get_or_init(|| PageCache::new(session.notifier()));
        Ok(Self { session, server, client })
    }

    /// Serves until the directory is unmounted, or SIGINT, SIGTERM or SIGHUP comes, and then flushes
    /// every file. A second signal ends the process at once.
    pub fn serve(mut self) -> Result<(), Error> {
        let mut unmounter = self.session.unmount_callable();
        let (unmounted, endings) = mpsc::channel();
        let signalled = unmounted.clone();
        thread::spawn(move || unmounted.send(Ending::Unmounted(self.session.run())));
        thread::spawn(move || {
            let _ = ending_signals().wait();
            let _ = signalled.send(Ending::Signalled);
            let _ = ending_signals().wait();
            process::exit(1);
        });
        let outcome = match endings.recv() {
            Ok(Ending::Unmounted(outcome)) => outcome,
            Ok(Ending::Signalled) | Err(_) => unmounter.unmount(),
        };
        self.server.close_all()?;
        drop(self.client);
        outcome.map_err(Error::Serving)
    }
}

/// Mounts an empty file system as [`Mount::new`] would, and unmounts it.
pub fn try_mounting(directory: &Path) -> io::Result<()> {
    struct Empty;
    impl fuser::Filesystem for Empty {}
    Session::new(Empty, directory, &options(Access::ReadWrite))?.unmount()
}

/// One that was ignored when the process began stays so, as under `nohup` or a job's agent.
fn ending_signals() -> SigSet {
    let signals = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter();
    signals.filter(|&signal| !penstock_runtime::is_ignored(signal as i32)).collect()
}

fn options(access: Access) -> fuser::Config {
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let mut options = fuser::Config::default();
    options.n_threads = Some(cores.clamp(THREADS.0, THREADS.1));
    options.mount_options = vec![
        MountOption::FSName("penstock".into()),
        MountOption::Subtype("penstock".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    if access == Access::ReadOnly {
        options.mount_options.push(MountOption::RO);
    }
    if rustix::process::geteuid().is_root() {
        options.acl = SessionACL::All;
    }
    options
}
