//! Many clients at once.

use std::fs;

use futures::{StreamExt, stream};

use crate::rig::{Rig, on_a_shard};

const CLIENTS: usize = 1000;
/// They share a thread, which must get round to each one's handshakes in time.
const AT_ONCE: usize = 32;

#[test]
fn a_thousand_clients_with_keys_each_write_and_read_a_file_and_hold_it_open() {
    let rig = Rig::start("1");
    let users = [1001, 1002].map(|id| rig.user(id));
    let text = |index: usize| format!("the file of client {index}");
    on_a_shard(async {
        let arrive = async |index: usize| {
            let user = &users[index % users.len()];
            let files = user.files().await;
            user.write(&files, files.root(), &index.to_string(), text(index).as_bytes()).await
        };
        let open: Vec<_> = stream::iter(0..CLIENTS).map(arrive).buffered(AT_ONCE).collect().await;

        for daemon in rig.cluster.daemons() {
            let descriptors = fs::read_dir(format!("/proc/{}/fd", rig.cluster.pid(&daemon)));
            assert!(descriptors.unwrap().count() > CLIENTS, "{daemon} has too few connections");
        }
        let read_back = async |index: usize| {
            assert_eq!(open[index].read_at(0, 99).await.unwrap(), text(index).as_bytes());
            assert_eq!(open[index].stat().await.unwrap().size, text(index).len() as u64);
        };
        stream::iter(0..CLIENTS).for_each_concurrent(AT_ONCE, read_back).await;
    });
    rig.assert_sound();
}
