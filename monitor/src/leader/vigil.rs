//! Seeing the process of a proxy or a data server end, at once and at no cost while it lives.
//!
//! The leader keeps an idle connection to each that is up. When one closes and the next is
//! refused, the process is gone. One that hangs or loses power is left to the roll call.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use penstock_cluster::{ClusterMap, Daemon};
use penstock_runtime::{Task, now, sleep, spawn};
use penstock_transport::{Endpoint, Error, Network};

use super::Leader;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl Leader {
    pub(super) async fn keep_vigils(self: &Rc<Self>) -> Infallible {
        let mut vigils = BTreeMap::<(Daemon, u64), Task<()>>::new();
        loop {
            let map = self.keeper.map();
            let mut earlier = std::mem::take(&mut vigils);
            for (daemon, process, endpoint) in unwatched(&map) {
                let begin = || spawn(self.clone().keep_vigil(daemon, process, endpoint));
                let key = (daemon, process);
                vigils.insert(key, earlier.remove(&key).unwrap_or_else(begin));
            }
            let epoch = map.epoch;
            drop((map, earlier));
            self.keeper.passes(epoch).await;
        }
    }

    async fn keep_vigil(self: Rc<Self>, daemon: Daemon, process: u64, endpoint: Endpoint) {
        until_gone(&*self.network, endpoint).await;
        self.policy().0.note_exit(daemon, process);
        self.call_trial();
    }
}

/// The daemons that are up and have no peers to watch them, with their processes.
fn unwatched(map: &ClusterMap) -> impl Iterator<Item = (Daemon, u64, Endpoint)> {
    let endpoint = |daemon| match daemon {
        Daemon::Proxy(id) => map.proxies.get(&id)?.endpoint,
        Daemon::Osd(id) => {
            map.osds.get(&id).filter(|_| map.is_export())?.endpoints.first().copied()
        }
    };
    let up = map.daemons().filter(|&daemon| map.is_up(daemon));
    up.filter_map(move |daemon| Some((daemon, map.process(daemon)?, endpoint(daemon)?)))
}

/// A refusal counts only where there has been a connection, since a firewall can refuse too.
async fn until_gone(network: &dyn Network, endpoint: Endpoint) {
    let (mut has_connected, mut pause) = (false, FIRST_PAUSE);
    loop {
        match network.connect_soon(endpoint).await {
            Ok(channel) => {
                let since = now();
                has_connected = true;
                channel.closed().await;
                if since.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
            }
            Err(Error::Refused { .. }) if has_connected => return,
            Err(_) => {}
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
