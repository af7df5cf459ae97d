//! The blocking Rust API, beside a mount of the same file system.

use std::thread;

use penstock_client::{Client, Config, Errno, Error, Objects, OpenOptions, Queue, Request};
use penstock_liop::ObjectName;

use crate::rig::{MIB, Rig, assert_holds, pattern};

fn connect(rig: &Rig) -> Client {
    Client::connect(&Config::load(&rig.cluster.config()).unwrap()).unwrap()
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, errno: Errno) {
    assert_eq!(outcome.err(), Some(errno.into()));
}

#[test]
fn threads_share_a_file() {
    let rig = Rig::start();
    let client = connect(&rig);
    let data = pattern(8, 21 * MIB + 5);
    let file = client.create("shared").unwrap();
    thread::scope(|scope| {
        for (index, share) in data.chunks(3 * MIB + 1).enumerate() {
            let (file, offset) = (&file, (index * (3 * MIB + 1)) as u64);
            scope.spawn(move || file.write_at(share, offset).unwrap());
        }
    });
    let mut found = vec![0; 40 * MIB];
    assert_eq!(file.read_at(&mut found, 0).unwrap(), data.len());
    assert!(found[..data.len()] == data);
    assert_eq!(file.read_at(&mut found, u64::MAX), Ok(0));
    assert_refused(file.write_at(b"x", u64::MAX), Errno::EFBIG);
    file.close().unwrap();
    assert_holds(&rig.a.at("shared"), &data);
}

#[test]
fn a_batch_is_written_across_stripes_with_no_copy() {
    let rig = Rig::start();
    rig.a.lay_out(".", "--pool data --stripe-unit 16k --stripe-count 3 --object-size 32k");
    let client = connect(&rig);
    let (file, data) = (client.create("batch").unwrap(), pattern(9, MIB));
    let copied_bytes = client.copied_bytes().unwrap();
    let mut queue = Queue::new();
    queue.submit(data.chunks(300_001).enumerate().map(|(index, piece)| {
        let mut buffer = client.buffer(piece.len()).unwrap();
        buffer.copy_from_slice(piece);
        (piece.len(), Request::write(&file, index as u64 * 300_001, buffer))
    }));
    assert_eq!(queue.len(), 4);
    while let Some(done) = queue.reap() {
        assert_eq!(done.outcome, Ok(done.tag));
    }
    assert_eq!(client.copied_bytes(), Ok(copied_bytes));
    file.close().unwrap();
    assert_holds(&rig.a.at("batch"), &data);
}

#[test]
fn a_write_lands_on_top_of_a_request_that_was_submitted_before_it() {
    let rig = Rig::start();
    let client = connect(&rig);
    let (file, mut queue) = (client.create("order").unwrap(), Queue::new());
    for offset in 0..50 {
        let mut buffer = client.buffer(1).unwrap();
        buffer[0] = b'a';
        queue.submit([((), Request::write(&file, offset, buffer))]);
        file.write_at(b"b", offset).unwrap();
        assert_eq!(queue.reap().unwrap().outcome, Ok(1));
    }
    file.close().unwrap();
    assert_holds(&rig.a.at("order"), &[b'b'; 50]);
}

#[test]
fn a_file_that_is_dropped_is_flushed() {
    let rig = Rig::start();
    let file = connect(&rig).create("dropped").unwrap();
    file.write_at(b"kept", 0).unwrap();
    drop(file);
    assert_holds(&rig.a.at("dropped"), b"kept");
}

#[test]
fn objects_are_within_reach_while_the_proxy_is_down() {
    let rig = Rig::start();
    rig.cluster.kill("proxy.0");
    let found = connect(&rig).with_objects(async |objects: Objects| {
        let (pool, name) = (objects.pool_named("data")?, ObjectName::named("note"));
        objects.write(pool, &name, 0, "text".into()).await?;
        objects.read(pool, &name, 0, 100).await
    });
    assert_eq!(found.unwrap().unwrap().into_bytes(), "text");
}

#[test]
fn paths_lead_where_they_would_on_a_mount() {
    let rig = Rig::start();
    let client = connect(&rig);
    client.mkdir("/d/", 0o750).unwrap();
    rig.a.sh("printf four > d/file; ln -s d/file near; ln -s /d d/far; ln -s loop loop");
    for path in ["near", "/d/far/../d//./file"] {
        assert_eq!(client.stat(path).unwrap().size, 4);
    }
    assert!(client.stat("/").unwrap().is_directory());
    assert_refused(client.stat("loop"), Errno::ELOOP);
    assert_refused(client.stat("near/x"), Errno::ENOTDIR);
    let exclusive = OpenOptions::write_only().create_new(0o600);
    assert_refused(client.open("d/file", exclusive), Errno::EEXIST);
    let reader = client.open("near", OpenOptions::read_only()).unwrap();
    assert_refused(reader.write_at(b"x", 0), Errno::EBADF);

    client.unlink("d/far").unwrap();
    client.rename("d/file", "d/moved").unwrap();
    let names = client.read_dir("d").unwrap().map(|it| it.unwrap().name);
    assert_eq!(Vec::from_iter(names), ["moved"]);
    assert_refused(client.rmdir("d"), Errno::ENOTEMPTY);
    client.unlink("d/moved").unwrap();
    client.rmdir("d").unwrap();
    assert_refused(client.stat("d"), Errno::ENOENT);
}

#[test]
fn creating_follows_a_symbolic_link_unless_it_is_exclusive() {
    let rig = Rig::start();
    let client = connect(&rig);
    rig.a.sh("mkdir d; ln -s /d/near far; ln -s target d/near; ln -s loop loop");
    assert_refused(client.open("far", OpenOptions::write_only().create_new(0o600)), Errno::EEXIST);
    for text in ["made", "cut"] {
        client.create("far").unwrap().write_at(text.as_bytes(), 0).unwrap();
        assert_holds(&rig.a.at("d/target"), text.as_bytes());
    }
    assert_refused(client.create("loop"), Errno::ELOOP);
}
