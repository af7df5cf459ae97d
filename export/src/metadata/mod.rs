//! The metadata server: a proxy whose storage is the tree.

mod answers;
mod desk;
mod storage;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use penstock_cluster::{Config, ProxyId};
use penstock_p9p::{Errno, GRACE, Inode, Layout, Revision};
use penstock_proxy::sessions::Sessions;
use penstock_proxy::{Guest, Post};
use penstock_runtime::{Instant, now, readable, sleep};
use rustix::fs::Mode;
use rustix::process::{geteuid, umask};

use self::answers::Answers;
use self::desk::Desk;
use crate::Error;
use crate::catalog::{Catalog, Limits};
use crate::flusher::Flusher;
use crate::process::{catch_signals, raise_file_limit};
use crate::tree::Tree;
use crate::workers::Workers;

/// Most of their time goes on waiting for the tree.
const WORKERS: usize = 16;
/// A term has this many bits of revisions to itself.
const REVISION_BITS: u32 = 40;

/// One term's service of the tree.
struct Export {
    catalog: Arc<Catalog>,
    workers: Workers,
    layout: Layout,
    /// The one user that is served, beside root.
    uid: u32,
    sessions: Sessions,
    answers: Answers,
    /// For each file that a session holds.
    progress: RefCell<BTreeMap<Inode, Rc<Progress>>>,
    /// Until then, a client may be relying on a lock from an earlier term.
    grace_end: Instant,
}

/// How far the writes to an open file have come.
#[derive(Default)]
struct Progress {
    flusher: Flusher,
    /// Appends land in any order, so while there is an appender no size is shown beyond this.
    reported_bytes: Cell<u64>,
}

/// Runs the proxy until it fails, or gets SIGTERM or SIGINT. The calling thread must be the
/// process's only one.
pub fn run_proxy(config: &Config, id: ProxyId, path: &Path) -> Result<(), Error> {
    let cache_bytes = config.proxy(id)?.cache_bytes;
    let tree = Tree::open(path)?;
    let root = tree.identify(tree.root());
    let root = root.map_err(|errno| Error::Tree { tree: path.into(), cause: errno.into() })?;
    let signals = catch_signals()?;
    let descriptors = raise_file_limit()?;
    // The rest are for connections, and for the walks that serve the files which are open.
    let limits = Limits { cache_bytes, open_files: descriptors - descriptors / 4 };
    // Clients have applied their own.
    umask(Mode::empty());
    let workers = Workers::start(WORKERS)?;

    let latest = Rc::new(Cell::new(None));
    let guest: Guest = Box::new({
        let latest = latest.clone();
        move |post| {
            let first_revision = Revision(post.term.since.0 << REVISION_BITS);
            let (tree, filesystem) = ((tree.clone(), root), post.term.filesystem);
            let catalog = Arc::new(Catalog::new(tree, filesystem, first_revision, limits));
            let earlier = latest.replace(Some(catalog.clone()));
            Box::pin(serve(post, catalog, earlier, workers.clone()))
        }
    });
    let outcome = penstock_proxy::run_until(config, id, Some(guest), readable(&signals));
    latest.take().into_iter().for_each(|catalog| catalog.close_all());
    outcome??;
    tracing::info!("{id} has stopped, as it was told to");
    Ok(())
}

/// A later term of one process is a restart: the sessions that held the `earlier` catalog's files
/// and locks have gone.
async fn serve(
    post: Post,
    catalog: Arc<Catalog>,
    earlier: Option<Arc<Catalog>>,
    workers: Workers,
) -> penstock_proxy::Error {
    if !post.is_export {
        return penstock_proxy::Error::NotAnExport;
    }
    let has_predecessor = post.has_predecessor || earlier.is_some();
    if let Some(earlier) = earlier {
        let close_all = move || {
            earlier.close_all();
            Ok(())
        };
        let _ = workers.run(close_all).await;
    }
    let export = Rc::new(Export {
        catalog,
        workers,
        layout: Layout::default_in(post.term.data_pool.0),
        uid: geteuid().as_raw(),
        sessions: Sessions::default(),
        answers: Answers::default(),
        progress: RefCell::default(),
        grace_end: if has_predecessor { now() + GRACE } else { now() },
    });
    let _doors = post.open(export.clone(), Rc::new(Desk(export.clone())));
    let outlast = async |grace_end| sleep(grace_end - now()).await;
    match export
        .sessions
        .watch(outlast, async |session, open| export.let_go(session, open).await)
        .await {}
}

impl Export {
    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Catalog) -> rustix::io::Result<T> + Send + 'static,
    ) -> Result<T, Errno> {
        let catalog = self.catalog.clone();
        self.workers.run(move || job(&catalog)).await
    }
}
