//! A client's calls to the proxies of a file system: which district to ask, and its link to each.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use hashlink::LruCache;
use penstock_cluster::Filesystem;
use penstock_p9p::message::Call;
use penstock_p9p::plain::HandleQid;
use penstock_p9p::{
    Attributes, Cookie, District, Errno, FilesystemId, Fragments, Inode, OpenId, Passes, RequestId,
    RequestIds,
};
use penstock_runtime::timeout;

use super::link::Link;
use crate::{Error, Objects};

/// How long the first connection may take. Later ones are waited for without limit.
const PATIENCE: Duration = Duration::from_secs(10);
const REMEMBERED_SPREAD_DIRECTORIES: usize = 4096;

pub struct Proxies {
    objects: Objects,
    filesystem: FilesystemId,
    /// Each is made when it is first needed.
    links: RefCell<BTreeMap<District, Rc<Link>>>,
    /// Only a hint: any district can act on any name, if more slowly than the one that has it.
    spread: RefCell<LruCache<Inode, Fragments>>,
    requests: RequestIds,
    passes: Passes,
    opens_made: Cell<u64>,
}

impl Proxies {
    pub async fn connect(objects: Objects, filesystem: &Filesystem) -> Result<Self, Error> {
        let proxies = Self {
            objects,
            filesystem: filesystem.id,
            links: RefCell::default(),
            spread: RefCell::new(LruCache::new(REMEMBERED_SPREAD_DIRECTORIES)),
            requests: RequestIds::random(),
            passes: Passes::default(),
            opens_made: Cell::new(0),
        };
        let link = proxies.link(District::FIRST);
        match timeout(PATIENCE, link.line.connection()).await {
            Ok(Ok(_)) => Ok(proxies),
            Ok(Err(Errno::EACCES)) => Err(Error::NoRight(filesystem.name.clone())),
            _ => Err(Error::NoProxy {
                filesystem: filesystem.name.clone(),
                cause: link.line.why_down(),
            }),
        }
    }

    pub fn root(&self) -> Inode {
        self.filesystem.root()
    }

    /// The district that has the entry of `directory` at `cookie`, as far as this client knows.
    pub fn district_of(&self, directory: Inode, cookie: Cookie) -> District {
        let mut spread = self.spread.borrow_mut();
        spread.get(&directory).map_or(directory.home(), |fragments| fragments.district_of(cookie))
    }

    pub fn learn(&self, attributes: &Attributes) {
        if attributes.fragments > 1 {
            self.spread.borrow_mut().insert(attributes.inode, attributes.fragments());
        }
    }

    /// For calls that are safe to repeat.
    pub async fn call<C: Call<HandleQid> + Clone>(
        &self,
        district: District,
        call: C,
    ) -> Result<C::Answer, Error> {
        self.live_link(district)?.call(call).await
    }

    /// For calls that must apply once.
    pub async fn change<C: Call<HandleQid> + Clone>(
        &self,
        district: District,
        call: impl FnOnce(RequestId) -> C,
    ) -> Result<C::Answer, Error> {
        self.change_if(district, call, || Ok(())).await
    }

    /// See [`Link::call_if`].
    pub async fn change_if<C: Call<HandleQid> + Clone>(
        &self,
        district: District,
        call: impl FnOnce(RequestId) -> C,
        may_send: impl Fn() -> Result<(), Error>,
    ) -> Result<C::Answer, Error> {
        let slot = self.requests.take().await;
        self.live_link(district)?.call_if(call(slot.id), may_send).await
    }

    fn live_link(&self, district: District) -> Result<Rc<Link>, Errno> {
        let is_removed = self.objects.monitors().map().has_removed(self.filesystem);
        if is_removed { Err(Errno::ESTALE) } else { Ok(self.link(district)) }
    }

    pub fn new_open_id(&self) -> OpenId {
        OpenId(self.opens_made.replace(self.opens_made.get() + 1))
    }

    /// Waits until a proxy serves the district.
    pub async fn reachable(&self, district: District) -> Result<(), Error> {
        Ok(self.link(district).line.connection().await.map(drop)?)
    }

    pub fn link(&self, district: District) -> Rc<Link> {
        let (client, passes) = (self.requests.client(), &self.passes);
        let new = || {
            Rc::new(Link::open(&self.objects, self.filesystem, district, client, passes.clone()))
        };
        self.links.borrow_mut().entry(district).or_insert_with(new).clone()
    }
}
