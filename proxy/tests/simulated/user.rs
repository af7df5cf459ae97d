//! A p9p client that reconnects and sends again, with a shorthand for each call.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use penstock_liop::PoolId;
use penstock_p9p::message::*;
use penstock_p9p::plain::{Dialect, HandleQid};
use penstock_p9p::*;
use penstock_runtime::sleep;

use crate::cluster::{Cluster, data_object};

pub const ROOT: Inode = Inode(1 << 48 | 1);

pub struct User<'a> {
    cluster: &'a Cluster,
    pub caller: Credentials,
    pub requests: RequestIds,
    /// Where to send calls on names, rather than to the home of their directory.
    pub detour: Cell<Option<District>>,
    clients: RefCell<BTreeMap<(FilesystemId, District), Rc<Client>>>,
    opens: Cell<u64>,
}

pub struct OpenFile {
    pub open: OpenId,
    pub inode: Inode,
    pub opened: Opened,
}

impl OpenFile {
    fn pool(&self) -> PoolId {
        PoolId(self.opened.layout.pool)
    }
}

impl Cluster {
    /// Its group has the same number.
    pub fn user(&self, uid: u32) -> User<'_> {
        User {
            cluster: self,
            caller: Credentials::new(uid, uid),
            requests: RequestIds::random(),
            detour: Cell::new(None),
            clients: RefCell::default(),
            opens: Cell::new(0),
        }
    }

    pub async fn connect<Q: Dialect>(&self) -> Client<Q> {
        self.connect_to(ROOT.filesystem(), District::FIRST).await
    }

    async fn connect_to<Q: Dialect>(&self, id: FilesystemId, district: District) -> Client<Q> {
        loop {
            let map = self.objects.monitors().map();
            if let Some(endpoint) = map.proxy_endpoint(map.filesystem(id).unwrap(), district)
                && let Ok(channel) = self.network.connect(endpoint).await
                && join(&*channel, id, district).await.is_ok()
                && let Ok(client) = Client::negotiate(channel).await
            {
                return client;
            }
            sleep(Duration::from_millis(5)).await;
        }
    }
}

pub fn refusal(error: Error) -> Errno {
    match error {
        Error::Refused(errno) => errno,
        other => panic!("{other}"),
    }
}

impl User<'_> {
    /// At the first district.
    pub async fn call<C: Call<HandleQid> + Clone>(&self, call: C) -> Result<C::Answer, Errno> {
        self.call_at(ROOT, call).await
    }

    /// At the home of `inode`, if there is such a district.
    pub async fn call_at<C: Call<HandleQid> + Clone>(
        &self,
        inode: Inode,
        call: C,
    ) -> Result<C::Answer, Errno> {
        let map = self.cluster.objects.monitors().map();
        let count = map.filesystem(inode.filesystem()).map_or(0, |found| found.district_count());
        let inode = if inode.home().0 < count { inode } else { ROOT };
        let at @ (filesystem, district) = (inode.filesystem(), inode.home());
        loop {
            if !self.clients.borrow().contains_key(&at) {
                let client = Rc::new(self.cluster.connect_to(filesystem, district).await);
                self.clients.borrow_mut().entry(at).or_insert(client);
            }
            let client = self.clients.borrow()[&at].clone();
            match client.call(call.clone()).await {
                Err(error) if error.is_transient() => drop(self.clients.borrow_mut().remove(&at)),
                outcome => return outcome.map_err(refusal),
            }
        }
    }

    pub fn disconnect(&self) {
        self.clients.take();
    }

    /// A number whose home is to be asked about the names in `directory`.
    fn keeper_of(&self, directory: Inode) -> Inode {
        let at = |district| Inode::before_first(directory.filesystem(), district, district);
        self.detour.get().map_or(directory, at)
    }

    async fn once<C: Call<HandleQid> + Clone>(
        &self,
        at: Inode,
        call: impl FnOnce(RequestId, Credentials) -> C,
    ) -> Result<C::Answer, Errno> {
        let slot = self.requests.take().await;
        self.call_at(at, call(slot.id, self.caller.clone())).await
    }

    pub async fn lookup(&self, directory: Inode, name: &str) -> Result<Attributes, Errno> {
        let lookup = Lookup { caller: self.caller.clone(), directory, name: name.into() };
        self.call_at(self.keeper_of(directory), lookup).await
    }

    pub async fn stat(&self, inode: Inode) -> Result<Attributes, Errno> {
        self.call_at(inode, Stat { inode }).await
    }

    pub async fn make(
        &self,
        directory: Inode,
        name: &str,
        node: Node,
    ) -> Result<Attributes, Errno> {
        self.once(self.keeper_of(directory), |request, caller| Make {
            request,
            caller,
            directory,
            name: name.into(),
            node,
        })
        .await
    }

    pub async fn mkdir(
        &self,
        directory: Inode,
        name: &str,
        permissions: u32,
    ) -> Result<Inode, Errno> {
        Ok(self.make(directory, name, Node::Directory { permissions }).await?.inode)
    }

    /// Tries until the directory falls to `home`.
    pub async fn mkdir_in(&self, home: u8, directory: Inode, name: &str) -> Inode {
        loop {
            let made = self.mkdir(directory, name, 0o777).await.unwrap();
            if made.home() == District(home) {
                return made;
            }
            self.rmdir(directory, name).await.unwrap();
        }
    }

    pub async fn rmdir(&self, directory: Inode, name: &str) -> Result<(), Errno> {
        self.delete(directory, name, Removal::Directory).await
    }

    pub async fn touch(
        &self,
        directory: Inode,
        name: &str,
        permissions: u32,
    ) -> Result<Inode, Errno> {
        let node = Node::Special { mode: Mode::new(FileKind::File, permissions), device: 0 };
        Ok(self.make(directory, name, node).await?.inode)
    }

    pub async fn create(
        &self,
        directory: Inode,
        name: &str,
        flags: OpenFlags,
    ) -> Result<OpenFile, Errno> {
        let (name, open, permissions) = (name.into(), self.new_open(), 0o644);
        let opened = self
            .once(self.keeper_of(directory), |request, caller| Create {
                request,
                caller,
                directory,
                name,
                permissions,
                flags,
                open,
            })
            .await?;
        Ok(OpenFile { open, inode: opened.attributes.inode, opened })
    }

    pub async fn open(&self, inode: Inode, flags: OpenFlags) -> Result<OpenFile, Errno> {
        let open = self.new_open();
        let opened = self
            .once(inode, |request, caller| Open { request, caller, inode, flags, open })
            .await?;
        Ok(OpenFile { open, inode, opened })
    }

    fn new_open(&self) -> OpenId {
        OpenId(self.opens.replace(self.opens.get() + 1))
    }

    pub async fn close(&self, file: &OpenFile) {
        self.call_at(file.inode, Close { open: file.open, closing: Closing::Clean }).await.unwrap();
    }

    pub async fn delete(
        &self,
        directory: Inode,
        name: &str,
        removal: Removal,
    ) -> Result<(), Errno> {
        self.once(self.keeper_of(directory), |request, caller| Delete {
            request,
            caller,
            directory,
            name: name.into(),
            removal,
        })
        .await
    }

    pub async fn unlink(&self, directory: Inode, name: &str) -> Result<(), Errno> {
        self.delete(directory, name, Removal::NonDirectory).await
    }

    pub async fn rename(
        &self,
        from: (Inode, &str),
        to: (Inode, &str),
        mode: RenameMode,
    ) -> Result<(), Errno> {
        let (directory, name, new_directory, new_name) = (from.0, from.1.into(), to.0, to.1.into());
        self.once(self.keeper_of(directory), |request, caller| Move {
            request,
            caller,
            directory,
            name,
            new_directory,
            new_name,
            mode,
        })
        .await
    }

    pub async fn change(
        &self,
        inode: Inode,
        edit: impl FnOnce(&mut Changes),
    ) -> Result<Attributes, Errno> {
        let mut changes = Changes::default();
        edit(&mut changes);
        self.once(inode, |request, caller| Change { request, caller, inode, open: None, changes })
            .await
    }

    pub async fn truncate(&self, inode: Inode, size: u64) -> Result<Attributes, Errno> {
        self.change(inode, |changes| changes.size = Some(size)).await
    }

    pub async fn set_xattr(
        &self,
        inode: Inode,
        name: &str,
        value: Option<Vec<u8>>,
    ) -> Result<(), Errno> {
        let (name, mode) = (name.into(), XattrMode::Either);
        self.once(inode, |request, caller| SetXattr { request, caller, inode, name, value, mode })
            .await
    }

    pub async fn query(&self, inode: Inode, question: Question) -> Result<Vec<u8>, Errno> {
        self.call_at(inode, Query { caller: self.caller.clone(), inode, question }).await
    }

    pub async fn page(
        &self,
        directory: Inode,
        after: Cookie,
        limit: u16,
    ) -> Result<Listing, Errno> {
        self.call_at(
            self.keeper_of(directory),
            List { caller: self.caller.clone(), directory, after, limit },
        )
        .await
    }

    /// All but `.` and `..`.
    pub async fn list(&self, directory: Inode) -> Vec<Entry> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let after = entries.last().map_or(Cookie::START, |entry| entry.cookie);
            let page = self.page(directory, after, 500).await.unwrap();
            entries.extend(page.entries.0);
            if page.is_last {
                return entries.split_off(2);
            }
        }
    }

    /// Straight to the OSD, and without telling the proxy.
    pub async fn write(&self, file: &OpenFile, offset: u64, data: &[u8]) {
        for extent in file.opened.layout.extents(offset..offset + data.len() as u64) {
            let piece =
                data[(extent.file_offset - offset) as usize..][..extent.bytes as usize].to_vec();
            let name = data_object(file.inode, extent.object);
            self.cluster
                .objects
                .write(file.pool(), &name, extent.object_offset, piece.into())
                .await
                .unwrap();
        }
    }

    pub async fn report(&self, file: &OpenFile, end: u64, at: Time) -> Attributes {
        let revision = file.opened.attributes.revision;
        self.call_at(
            file.inode,
            Wrote {
                inode: file.inode,
                end,
                revision,
                at,
                set_id: SetId::Keep,
                capability: "".into(),
            },
        )
        .await
        .unwrap()
    }

    /// What the objects hold, whatever the file's size.
    pub async fn read(&self, file: &OpenFile, offset: u64, bytes: u64) -> Vec<u8> {
        let mut data = Vec::new();
        for extent in file.opened.layout.extents(offset..offset + bytes) {
            let name = data_object(file.inode, extent.object);
            let read = self.cluster.objects.read(
                file.pool(),
                &name,
                extent.object_offset,
                extent.bytes as u32,
            );
            data.extend(read.await.unwrap().into_bytes());
            data.resize((extent.file_offset - offset + extent.bytes) as usize, 0);
        }
        data
    }
}
