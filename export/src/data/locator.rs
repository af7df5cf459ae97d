//! From a handle to a descriptor: ask the proxy for the path, walk there, and check what is found.

use std::sync::Arc;
use std::time::Duration;

use penstock_client::Objects;
use penstock_client::files::Line;
use penstock_cluster::{ActiveProxy, Monitors};
use penstock_liop::Refusal;
use penstock_p9p::{District, Errno, FilesystemId, Handle};
use penstock_proxy::PEER_KIND;
use penstock_runtime::{sleep, timeout};
use penstock_transport::{Call, Message};

use super::descriptor::{Descriptor, Files};
use crate::locating::{Access, Located, Question, REPLY_BYTES, Reply};
use crate::tree::{Node, Tree};
use crate::workers::Workers;

/// How long a request keeps its buffer while there is no proxy.
const PROXY_PATIENCE: Duration = Duration::from_secs(2);
/// A rename can come between the answer and the walk, and a flush can take back a permission.
const ATTEMPTS: u32 = 16;
const PAUSE_STEP: Duration = Duration::from_millis(1);

pub struct Locator {
    line: Line<()>,
    monitors: Monitors,
    filesystem: FilesystemId,
    tree: Arc<Tree>,
    workers: Workers,
}

impl Locator {
    pub fn new(
        objects: &Objects,
        filesystem: FilesystemId,
        tree: Arc<Tree>,
        workers: Workers,
    ) -> Self {
        let line = Line::open(objects, filesystem, District::FIRST, async |_| Ok(()));
        Self { line, monitors: objects.monitors().clone(), filesystem, tree, workers }
    }

    /// The proxy, and when its term began.
    pub fn term(&self) -> Option<ActiveProxy> {
        self.monitors.map().filesystem(self.filesystem)?.active(District::FIRST)
    }

    pub async fn ask(&self, question: Question) -> Result<Located, Refusal> {
        let connection = timeout(PROXY_PATIENCE, self.line.connection()).await;
        let connection = connection.map_err(|_| Refusal::Unavailable)??;
        let message = Message::encode(&(PEER_KIND, question)).map_err(|_| Errno::EINVAL)?;
        let reply = connection.channel.call(Call { message, reply_bytes: REPLY_BYTES }).await;
        match reply.and_then(|reply| reply.decode::<Reply>()) {
            Ok((_, located)) => located.map_err(refusal),
            Err(_) => {
                self.line.hang_up(&connection);
                Err(Refusal::Unavailable)
            }
        }
    }

    pub async fn open(&self, handle: Handle, access: Access) -> Result<Descriptor, Refusal> {
        let (mut refused, mut first_path, mut has_moved) = (None, None, false);
        let mut failure = Errno::ESTALE;
        for attempt in 0..ATTEMPTS {
            let located = Arc::new(self.ask(Question::Handle { handle, refused }).await?);
            has_moved |= *first_path.get_or_insert_with(|| located.path.clone()) != located.path;
            failure = match self.at(&located, move |node| Files::open(&node, access)).await {
                Ok(files) => {
                    let shares_cache = located.vantage == self.tree.vantage;
                    return Ok(Descriptor::new(files, located, shares_cache, self.workers.clone()));
                }
                Err(errno) => errno,
            };
            match failure {
                Errno::EACCES => refused = Some(access),
                Errno::ESTALE => sleep(attempt * PAUSE_STEP).await,
                errno => return Err(refusal(errno)),
            }
        }
        if has_moved {
            return Err(Refusal::Unavailable);
        }
        tracing::error!(
            "cannot open file {}, which the proxy can: {failure}; check that `export` names the \
             same tree on both nodes, and that one user runs both",
            handle.inode
        );
        Err(Errno::EIO.into())
    }

    pub async fn is_in_place(&self, located: &Arc<Located>) -> bool {
        self.at(located, |_| Ok(())).await.is_ok()
    }

    /// Walks to the file on a worker, and runs `job` on it there.
    async fn at<T: Send + 'static>(
        &self,
        located: &Arc<Located>,
        job: impl FnOnce(Node) -> rustix::io::Result<T> + Send + 'static,
    ) -> Result<T, Errno> {
        let (tree, located) = (self.tree.clone(), located.clone());
        self.workers.run(move || job(tree.reach(&located.path, located.identity)?)).await
    }
}

/// A want of descriptors passes, and must not cost a client the writes that it has buffered.
fn refusal(errno: Errno) -> Refusal {
    match errno.0 as i32 {
        libc::EMFILE | libc::ENFILE => Refusal::Unavailable,
        _ => errno.into(),
    }
}
