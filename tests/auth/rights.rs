//! What a key reaches, and as whom.

use std::path::Path;

use bytes::Bytes;
use futures::StreamExt;
use penstock_client::files::Name;
use penstock_client::{Client, Errno, Error};
use penstock_liop::{Fid, ObjectName};
use penstock_p9p::{Changes, Credentials, Inode, OpenFlags};

use crate::harness::{Cluster, assert_contains, refusal, succeed};
use crate::rig::{self, add, admin, client, config, make_key, read, with_key, write};

/// What the OSD says to a read of the object, and to a write.
fn try_object(cluster: &Cluster, key: &Path, pool: &str, name: &ObjectName) -> [Option<Errno>; 2] {
    let (client, pool, name) =
        (Client::connect(&config(cluster, key)), pool.to_owned(), name.clone());
    let outcomes = client.unwrap().with_objects(async move |objects| {
        let pool = objects.pool_named(&pool).unwrap();
        let written = objects.write(pool, &name, 100, Bytes::from_static(b"x")).await;
        [objects.stat(pool, &name).await.err(), written.err()]
    });
    outcomes.unwrap().map(|error| error.as_ref().map(Error::errno))
}

fn first_object(cluster: &Cluster, dataset: &str) -> ObjectName {
    let file = client(cluster, &admin(cluster), dataset).unwrap().stat("/f").unwrap();
    ObjectName::File(Fid { file: file.inode.0, object: 0, generation: file.generation })
}

#[test]
fn a_jobs_key_reaches_its_dataset_and_nothing_else() {
    const NEITHER: [Option<Errno>; 2] = [Some(Errno::EACCES); 2];
    let cluster = rig::start();
    let delegate = |access| {
        let words = format!("delegate --dataset a --access {access} --for 1h");
        make_key(&cluster, &admin(&cluster), access, &words)
    };
    let [reader, writer, server] = ["read", "write", "serve"].map(delegate);
    let id = |name| client(&cluster, &admin(&cluster), name).unwrap().stat("/").unwrap().inode;
    let records = |name| ObjectName::named(format!("namespace.{}.0.x", id(name).filesystem().0));

    for key in [&reader, &writer, &server] {
        assert_eq!(read(&client(&cluster, key, "a").unwrap(), "/f").unwrap(), "a");
        assert_eq!(client(&cluster, key, "b").err(), Some(Error::NoRight("b".into())));
        assert_eq!(try_object(&cluster, key, "data", &first_object(&cluster, "b")), NEITHER);
        assert_eq!(try_object(&cluster, key, "metadata", &records("b")), NEITHER);
        assert_eq!(try_object(&cluster, key, "data", &ObjectName::named("loose")), NEITHER);
        for words in ["pool create p --replicas 1", "fs rm b --yes", "auth rm osd"] {
            assert_contains(&refusal(&mut with_key(&cluster, key, words)), "gives no right");
        }
        let mut wider = with_key(&cluster, key, "auth delegate --dataset b --for 1h --out");
        assert_contains(&refusal(wider.arg(cluster.scratch("b"))), "no right to write b");
        let mut usurp = with_key(&cluster, key, "auth rotate admin --out");
        assert_contains(&refusal(usurp.arg(cluster.scratch("b"))), "gives no right");
        assert!(!cluster.scratch("b").exists());
    }
    assert_eq!(try_object(&cluster, &writer, "metadata", &records("a")), NEITHER);
    assert_contains(&refusal(&mut with_key(&cluster, &writer, "fs check a")), "may serve it");
    let [_, written] = try_object(&cluster, &reader, "data", &first_object(&cluster, "a"));
    assert_eq!(written, Some(Errno::EACCES));
    let read_only = client(&cluster, &reader, "a").unwrap();
    for outcome in [write(&read_only, "/f", "x"), read_only.unlink("/f"), read_only.mkdir("/d", 0)]
    {
        assert_eq!(outcome, Err(Errno::EROFS.into()));
    }
    write(&client(&cluster, &writer, "a").unwrap(), "/f", "new").unwrap();
    assert_eq!(read(&read_only, "/f").unwrap(), "new");
}

#[test]
fn what_a_proxy_does_for_one_dataset_cannot_touch_another() {
    let cluster = rig::start();
    let [own, other] = ["a", "b"].map(|dataset| first_object(&cluster, dataset));
    let admin = Client::connect(&config(&cluster, &admin(&cluster))).unwrap();
    let trial = admin.with_objects(async move |objects| {
        let objects = objects.confined_to(penstock_cluster::owner(&own).unwrap());
        let (pool, refused) = (objects.pool_named("data").unwrap(), Error::from(Errno::EACCES));
        assert_eq!(objects.remove(pool, &other).await, Err(refused.clone()));
        assert_eq!(
            objects.list(pool, Some(own.clone()), Some(other)).next().await,
            Some(Err(refused))
        );
        objects.remove(pool, &own).await
    });
    assert_eq!(trial, Ok(Ok(())));
}

#[test]
fn a_right_to_a_pool_reaches_its_objects_but_not_the_datasets_in_it() {
    let cluster = rig::start();
    let [reader, writer] =
        ["read", "write"].map(|it| add(&cluster, it, &format!("--pool data:{it}")));
    let loose = ObjectName::named("loose");
    assert_eq!(try_object(&cluster, &writer, "data", &loose), [None; 2]);
    assert_eq!(try_object(&cluster, &reader, "data", &loose), [None, Some(Errno::EACCES)]);
    for (pool, object) in [("metadata", loose), ("data", first_object(&cluster, "a"))] {
        assert_eq!(try_object(&cluster, &writer, pool, &object), [Some(Errno::EACCES); 2]);
    }
    let listed = succeed(&mut with_key(&cluster, &reader, "object ls data --json"));
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["name"]), (1, &"loose".into()));
}

#[test]
fn a_refusal_names_the_key_the_right_that_it_lacks_and_the_cure() {
    let cluster = rig::start();
    let ann = add(&cluster, "ann", "--pool data:read --dataset a:read --any-user");
    let job = make_key(&cluster, &ann, "job", "delegate --dataset a --access READ --for 1h");
    let ended = make_key(&cluster, &ann, "ended", "delegate --dataset a --access read --for 0s");
    let delegate = format!("auth delegate --dataset a --for 1h --out {}.new", ann.display());
    for (key, words, expected) in [
        (&ann, "object ls metadata", "the key of ann gives no right to read the pool metadata"),
        (&ann, "object stat metadata x", "add --pool metadata:read with `penstock auth set ann`"),
        (&ann, "object put data x /dev/null", "no right to write the pool data"),
        (&ann, "object get data [0x1000000000005:0x0:0x1] -", "does not reach the datasets in it"),
        (&ann, "bench object --pool data --op write --size 4k --count 1", "--pool data:write"),
        (&ann, "scrub", "no right to scrub; that takes an administrator's"),
        (&ann, &delegate, "no right to write a; it may only read it, so give a job --read-only"),
        (
            &job,
            "object ls data",
            "this key, delegated by ann, gives no right to read the pool data",
        ),
        (&ended, "status", "make another with `penstock auth delegate` and ann's own key"),
    ] {
        assert_contains(&refusal(&mut with_key(&cluster, key, words)), expected);
    }
}

/// The owner and group that a new file gets, when its creator claims to be `uid` and `gid`.
fn creator(client: &Client, uid: u32, gid: u32) -> (u32, u32) {
    let made = client.filesystem().unwrap().wait(async move |files| {
        let name = format!("{}", fastrand::u64(..));
        let at = Name::new(files.root(), name.as_bytes())?;
        let caller = Credentials::new(uid, gid);
        let file = files.create(&caller, at.clone(), 0o600, OpenFlags::READ_ONLY).await?;
        drop(file);
        files.lookup(&caller, at).await
    });
    made.map(|file| (file.uid, file.gid)).unwrap()
}

#[test]
fn a_key_acts_as_its_own_user_and_root_is_squashed_unless_allowed() {
    const NOBODY: (u32, u32) = (65_534, 65_534);
    let cluster = rig::start();
    let files = client(&cluster, &admin(&cluster), "a").unwrap();
    let opened_up = files.filesystem().unwrap().wait(async |files| {
        let (root, changes): (Inode, _) = (files.root(), Changes::default());
        let changes = Changes { permissions: Some(0o777), ..changes };
        files.change(&Credentials::new(0, 0), root, None, changes).await
    });
    opened_up.unwrap();
    let claims = [(1000, 100), (1000, 200), (1000, 0), (1001, 100), (0, 0)];
    for (name, users, expected) in [
        ("one", "--user 1000:100:200", [(1000, 100), (1000, 200), (1000, 100), NOBODY, NOBODY]),
        ("any", "--any-user", [claims[0], claims[1], (1000, NOBODY.1), claims[3], NOBODY]),
        ("all", "--any-user --allow-root", claims),
    ] {
        let key = add(&cluster, name, &format!("--dataset a {users}"));
        let user = client(&cluster, &key, "a").unwrap();
        assert_eq!(claims.map(|(uid, gid)| creator(&user, uid, gid)), expected, "{users}");
    }
}
