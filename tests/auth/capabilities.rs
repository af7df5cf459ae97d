//! What the OSDs and the proxy make of a capability that is shown for something else.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use penstock_client::{Client, Errno, Objects};
use penstock_liop::{
    self as liop, CallError, Envelope, Fid, Mutation, ObjectName, Operation, PoolId, Query,
    Refusal, Space,
};
use penstock_p9p::message::{Create, Open, Renew, Reopen, Wrote};
use penstock_p9p::{
    self as p9p, ClientId, Credentials, Held, Inode, OpenFlags, OpenId, Opened, RequestId, SetId,
    Time,
};
use penstock_runtime::{random, sleep, wall_clock};

use crate::harness::Cluster;
use crate::rig::{self, EVERYONE, add, admin, client, config, write};

const REFUSED: Result<(), Errno> = Err(Errno::EACCES);

/// A user who speaks the protocols by hand.
struct Hand {
    objects: Objects,
    proxy: p9p::Client,
}

fn by_hand<T: Send + 'static>(
    cluster: &Cluster,
    key: &Path,
    home: Inode,
    work: impl AsyncFnOnce(Hand) -> T + Send + 'static,
) -> T {
    let client = Client::connect(&config(cluster, key)).unwrap();
    let working = client.with_objects(async move |objects| {
        let (map, id) = (objects.monitors().map(), home.filesystem());
        let endpoint = map.proxy_endpoint(map.filesystem(id).unwrap(), home.home()).unwrap();
        let channel = objects.connections().channel(endpoint).await.unwrap();
        p9p::join(&*channel, id, home.home()).await.unwrap();
        work(Hand { proxy: p9p::Client::negotiate(channel).await.unwrap(), objects }).await
    });
    working.unwrap()
}

fn errno<T>(outcome: Result<T, p9p::Error>) -> Result<(), Errno> {
    outcome.map(drop).map_err(|error| match error {
        p9p::Error::Refused(errno) => errno,
        other => panic!("{other}"),
    })
}

impl Hand {
    async fn open(&self, inode: Inode, flags: OpenFlags) -> Opened {
        let (request, caller) = (RequestId::NONE, Credentials::new(0, 0));
        let open = Open { request, caller, inode, flags, open: OpenId(random()) };
        self.proxy.call(open).await.unwrap()
    }

    /// What the OSD says to a read of the file, and to a write.
    async fn read_and_write(&self, file: &Opened, capability: &[u8]) -> [Result<(), Errno>; 2] {
        let read = Operation::query([Query::Read { offset: 0, len: 1 }]);
        let write = Operation::mutate([]).write(0, Bytes::from_static(b"x"));
        [self.operate(file, capability, read).await, self.operate(file, capability, write).await]
    }

    async fn operate(
        &self,
        file: &Opened,
        shown: &[u8],
        operation: Operation,
    ) -> Result<(), Errno> {
        let (pool, handle) = (PoolId(file.layout.pool), file.attributes.handle());
        let fid = Fid { file: handle.inode.0, object: 0, generation: handle.generation };
        loop {
            let map = self.objects.monitors().refresh().await.unwrap();
            let group = map.group_of(pool, &ObjectName::File(fid)).unwrap();
            let endpoint = map.endpoint(map.primary(group).unwrap(), group).unwrap();
            let envelope = Envelope {
                epoch: map.epoch,
                request: liop::RequestId { client: random(), sequence: 0 },
                time_us: wall_clock().as_micros() as u64,
                is_retry: false,
                capability: shown.into(),
                pool,
                object: ObjectName::File(fid),
                snapshots: Default::default(),
                consistency: Default::default(),
            };
            let channel = self.objects.connections().channel(endpoint).await.unwrap();
            match liop::call(&*channel, envelope, &operation).await {
                Ok(_) => return Ok(()),
                Err(CallError::Refused(Refusal::Failed(errno))) => return Err(errno),
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
        }
    }

    /// What the proxy says to a claim to have the file open for writing, and to have written.
    async fn reopen_and_report(&self, file: &Opened, shown: &[u8]) -> [Result<(), Errno>; 2] {
        let (inode, revision) = (file.attributes.inode, file.attributes.revision);
        let files = vec![Held { open: OpenId(random()), inode, flags: OpenFlags::WRITE_ONLY }];
        let reopen = Reopen { files: files.into(), capabilities: vec![shown.into()].into() };
        let (at, set_id, capability) = (Time::now(), SetId::Keep, shown.into());
        let wrote = Wrote { inode, end: 1, revision, at, set_id, capability };
        let is_held = self.proxy.call(reopen).await.unwrap().is_empty();
        [if is_held { Ok(()) } else { REFUSED }, errno(self.proxy.call(wrote).await)]
    }
}

#[test]
fn a_capability_serves_one_principal_for_one_file_and_one_access_until_it_expires() {
    let cluster = rig::start();
    rig::shorten_tickets(&cluster);
    let files = client(&cluster, &admin(&cluster), "a").unwrap();
    write(&files, "/g", "g").unwrap();
    let [f, g] = ["/f", "/g"].map(|path| files.stat(path).unwrap().inode);
    let [ann, bob] = ["ann", "bob"].map(|name| add(&cluster, name, EVERYONE));

    let anns = by_hand(&cluster, &ann, f, async move |ann| {
        let reading = ann.open(f, OpenFlags::READ_ONLY).await;
        let writing = ann.open(f, OpenFlags::WRITE_ONLY).await;
        let other = ann.open(g, OpenFlags::READ_WRITE).await;
        for (shown, at_osd, at_proxy) in [
            (&reading.capability[..], [Ok(()), REFUSED], REFUSED),
            (&writing.capability, [REFUSED, Ok(())], Ok(())),
            (&other.capability, [REFUSED; 2], REFUSED),
            (&[], [REFUSED; 2], REFUSED),
        ] {
            assert_eq!(ann.read_and_write(&reading, shown).await, at_osd);
            assert_eq!(ann.reopen_and_report(&reading, shown).await, [at_proxy; 2]);
        }
        let (space, key, value) = (Space::Attributes, b"fence".to_vec(), vec![0xff; 16]);
        for mutation in [Mutation::Set { space, key, value }, Mutation::Remove] {
            let change = Operation::mutate([mutation]);
            assert_eq!(ann.operate(&other, &other.capability, change).await, REFUSED);
        }
        while ann.read_and_write(&other, &other.capability).await != [Err(Errno::EKEYEXPIRED); 2] {
            sleep(Duration::from_millis(200)).await;
        }
        let capability = ann.proxy.call(Renew { capability: other.capability.clone() }).await;
        let renewed = Opened { capability: capability.unwrap(), ..other };
        assert_eq!(ann.read_and_write(&renewed, &renewed.capability).await, [Ok(()); 2]);
        renewed
    });
    by_hand(&cluster, &bob, f, async move |bob| {
        assert_eq!(bob.read_and_write(&anns, &anns.capability).await, [REFUSED; 2]);
        assert_eq!(bob.reopen_and_report(&anns, &anns.capability).await, [REFUSED; 2]);
        assert_eq!(errno(bob.proxy.call(Renew { capability: anns.capability }).await), REFUSED);
    });
}

#[test]
fn a_remembered_answer_opens_nothing_for_more_access_or_for_another_principal() {
    let cluster = rig::start();
    let root = client(&cluster, &admin(&cluster), "a").unwrap().stat("/").unwrap().inode;
    let create = move |uid, name: &str, flags| Create {
        request: RequestId { client: ClientId(7), slot: 0, sequence: 1 },
        caller: Credentials::new(uid, uid),
        directory: root,
        name: name.into(),
        permissions: 0o600,
        flags,
        open: OpenId(random()),
    };
    let owner = rustix::process::geteuid().as_raw();
    by_hand(&cluster, &add(&cluster, "ann", EVERYONE), root, async move |ann| {
        ann.proxy.call(create(owner, "private", OpenFlags::READ_WRITE)).await.unwrap();
    });
    by_hand(
        &cluster,
        &add(&cluster, "bob", "--dataset a --user 4321:4321"),
        root,
        async move |bob| {
            let open = async |name, flags| errno(bob.proxy.call(create(4321, name, flags)).await);
            assert_eq!(open("private", OpenFlags::READ_WRITE).await, REFUSED);
            assert_eq!(open("f", OpenFlags::READ_ONLY).await, Ok(()));
            assert_eq!(open("f", OpenFlags::READ_WRITE).await, REFUSED);
        },
    );
}
