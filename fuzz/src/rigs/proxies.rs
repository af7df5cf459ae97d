//! A file system of two districts, and clients that send its proxies any bytes.

use std::rc::Rc;

use penstock_client::files::{FileSystem, Name};
use penstock_p9p::message::Reply;
use penstock_p9p::plain::Dialect;
use penstock_p9p::{Cookie, Credentials, District, Inode, Node};
use penstock_sim::{Cluster, FileShape, Shape};
use penstock_transport::{Channel, Message};

use super::stage::{self, assert_all_running, in_time};
use crate::input::decode_exactly;

pub const FILESYSTEM: &str = "fs";
pub const DISTRICTS: u8 = 2;

pub fn shape() -> Shape {
    let (proxies, districts) = (DISTRICTS.into(), DISTRICTS);
    let files = FileShape { proxies, districts, spread_after: 8, cache_bytes: 1 << 20 };
    Shape { osds: 1, replicas: 1, files: Some(files), ..Shape::default() }
}

pub async fn connect(cluster: &Cluster, district: District) -> Rc<dyn Channel> {
    let map = cluster.admin().monitors().map();
    let proxy = map.proxy_endpoint(&map.filesystems[0], district);
    stage::connect(cluster, proxy.expect("the district has a proxy")).await
}

/// `None` if it is in the other dialect, which an input may have asked for.
pub fn reply_in<Q: Dialect>(message: &Message) -> Option<Reply<Q>> {
    decode_exactly(&message.head).ok()
}

/// A directory for one input to work in, and a well-behaved client that watches it.
pub struct Folder {
    filesystem: FileSystem,
    pub inode: Inode,
    pub name: [u8; 8],
}

impl Folder {
    pub async fn make(cluster: &Cluster, serial: u64) -> Self {
        let name: [u8; 8] = format!("{serial:08}").as_bytes().try_into().unwrap();
        let filesystem = FileSystem::open(cluster.admin().apart(), FILESYSTEM).await.unwrap();
        let at = Name::new(filesystem.root(), &name).unwrap();
        let made = filesystem.make(&root(), at, Node::Directory { permissions: 0o777 }).await;
        let inode = made.expect("an earlier input has not broken the file system").inode;
        Self { filesystem, inode, name }
    }

    pub async fn assert_served(self, cluster: &Cluster) {
        let (caller, top) = (root(), self.filesystem.root());
        let listing = in_time(self.filesystem.list(&caller, top, Cookie::START, 8)).await;
        listing.expect("the root can still be listed");
        assert_all_running(cluster);
    }
}

pub fn root() -> Credentials {
    Credentials::new(0, 0)
}
