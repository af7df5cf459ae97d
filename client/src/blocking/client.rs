//! Starting and stopping a client.

use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::executor::block_on;
use penstock_cluster::{Actor, Config};
use penstock_p9p::{Credentials, Errno};
use penstock_runtime::{Counter, Pool, ShardOptions, ShardThread, timeout};
use rustix::process::{getegid, geteuid, getgroups};

use super::Buffer;
use crate::files::{Buffers, FileSystem};
use crate::{Error, Objects, Remote};

/// How long a client that is dropped waits to tell the proxy of files that it has closed. Their
/// data is safe by then.
const FAREWELL: Duration = Duration::from_secs(2);

/// A connection to a cluster, for any number of threads. Clones share it.
///
/// It runs one thread, which ends with the last clone and the last open file. It does not survive
/// `fork`. Paths start at the root of the file system, and calls are made as the process's user.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    objects: Remote<Objects>,
    filesystem_name: String,
    /// Opened on first use, so that work on objects needs no proxy.
    filesystem: Mutex<Option<Remote<FileSystem>>>,
    buffers: Buffers,
    caller: Credentials,
    _thread: ShardThread,
}

impl Client {
    /// Connects to the cluster, for its objects and the first file system in `config`.
    pub fn connect(config: &Config) -> Result<Self, Error> {
        let first = config.filesystems.first();
        Self::connect_to(config, first.map_or("", |filesystem| &filesystem.name))
    }

    /// Connects to the cluster, for its objects and the file system of this name.
    pub fn connect_to(config: &Config, filesystem: &str) -> Result<Self, Error> {
        let pool = Pool::new(config.client.pool_bytes).map_err(Error::cannot_start)?;
        let options =
            ShardOptions { pool: Some(pool.clone()), core: None, backend: config.backend };
        let thread = ShardThread::start("penstock-client", options).map_err(Error::cannot_start)?;
        // Writes hold their half while they wait for the network, which therefore has its own.
        let (own, write_behind) = (pool.carve(pool.bytes() / 2), pool.carve(pool.bytes() / 2));
        let buffers = Buffers { write_behind, read_ahead_bytes: own.bytes() / 2 };
        let config = config.clone();
        let connecting = thread.handle().run(move || async move {
            let network = config.network(Actor::Client, &pool, own)?;
            Ok::<_, Error>(Remote::new(Objects::connect(&config, network).await?))
        });
        Ok(Self(Arc::new(Shared {
            objects: block_on(connecting).ok_or(Error::Stopped)??,
            filesystem_name: filesystem.into(),
            filesystem: Mutex::new(None),
            buffers,
            caller: own_credentials(),
            _thread: thread,
        })))
    }

    /// Runs `work` on the client's shard, with the object store, and waits for its output.
    pub fn with_objects<F: Future<Output: Send + 'static> + 'static>(
        &self,
        work: impl FnOnce(Objects) -> F + Send + 'static,
    ) -> Result<F::Output, Error> {
        block_on(self.0.objects.run(|objects| work(Objects::clone(&objects))))
    }

    /// The file system on the client's shard, for callers that do not want to block.
    pub fn filesystem(&self) -> Result<Remote<FileSystem>, Error> {
        let mut opened = self.0.filesystem.lock().map_err(|_| Error::Stopped)?;
        if let Some(filesystem) = &*opened {
            return Ok(filesystem.clone());
        }
        let (name, buffers) = (self.0.filesystem_name.clone(), self.0.buffers.clone());
        let filesystem = self.0.objects.wait(async move |objects: Rc<Objects>| {
            let opening = FileSystem::open_with(Objects::clone(&objects), &name, buffers);
            Ok(Remote::new(opening.await?))
        })?;
        Ok(opened.insert(filesystem).clone())
    }

    /// The process's user and groups, as they were when the client started.
    pub fn credentials(&self) -> &Credentials {
        &self.0.caller
    }

    /// A buffer for [`Request`](super::Request)s. It holds whatever this client last left in it.
    ///
    /// Buffers share half of `client.pool` with write-behind. With no room it fails with `ENOMEM`
    /// rather than wait, since the caller may be the only one who can free any.
    pub fn buffer(&self, bytes: usize) -> Result<Buffer, Error> {
        let pool = &self.0.buffers.write_behind;
        let memory = (bytes <= pool.bytes()).then(|| pool.try_allocate(bytes)).flatten();
        Ok(Buffer::new(memory.ok_or(Errno::ENOMEM)?))
    }

    /// How much data this client has copied from one place in its process to another.
    pub fn copied_bytes(&self) -> Result<u64, Error> {
        let filesystem = self.0.filesystem.lock().map_err(|_| Error::Stopped)?.clone();
        let staged = filesystem.map(|it| it.wait(async |it: Rc<FileSystem>| Ok(it.copied_bytes())));
        let others = self.with_objects(async |_| Counter::PAYLOAD_BYTES_COPIED.get())?;
        Ok(staged.transpose()?.unwrap_or(0) + others)
    }

    pub(super) fn objects(&self) -> &Remote<Objects> {
        &self.0.objects
    }

    pub(super) fn call<R: Send + 'static, F: Future<Output = Result<R, Error>> + 'static>(
        &self,
        work: impl FnOnce(Rc<FileSystem>, Credentials) -> F + Send + 'static,
    ) -> Result<R, Error> {
        let caller = self.credentials().clone();
        self.filesystem()?.wait(|filesystem| work(filesystem, caller))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Ok(Some(filesystem)) = self.filesystem.get_mut() {
            let closed = async |it: Rc<FileSystem>| timeout(FAREWELL, it.all_closed()).await;
            let _ = block_on(filesystem.run(closed));
        }
    }
}

fn own_credentials() -> Credentials {
    let groups = getgroups().unwrap_or_default().into_iter();
    Credentials {
        groups: Vec::from_iter(groups.map(|gid| gid.as_raw())).into(),
        ..Credentials::new(geteuid().as_raw(), getegid().as_raw())
    }
}
