//! The daemons of a cluster, as the launcher names them.

use std::fmt;
use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::net::TcpListener;

use penstock_cluster::{ClusterMap, Config, Daemon, MonitorConfig, MonitorId, OsdId, ProxyId};

/// Sorts in the order that daemons start in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Member {
    Monitor(MonitorId),
    Daemon(Daemon),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Monitor,
    Osd,
    Proxy,
}

impl Member {
    pub fn all(config: &Config) -> impl Iterator<Item = Self> {
        let monitors = config.monitors.iter().map(|monitor| Self::Monitor(monitor.id));
        let osds = config.osds.iter().map(|osd| Daemon::Osd(osd.id));
        let proxies = config.proxies.iter().map(|proxy| Daemon::Proxy(proxy.id));
        monitors.chain(osds.chain(proxies).map(Self::Daemon))
    }

    pub fn role(self) -> Role {
        match self {
            Self::Monitor(_) => Role::Monitor,
            Self::Daemon(Daemon::Osd(_)) => Role::Osd,
            Self::Daemon(Daemon::Proxy(_)) => Role::Proxy,
        }
    }

    pub fn is_removed(self, map: &ClusterMap) -> bool {
        match self {
            Self::Monitor(id) => map.removed_monitors.contains(&id),
            Self::Daemon(Daemon::Osd(id)) => map.removed.contains_key(&id),
            Self::Daemon(Daemon::Proxy(_)) => false,
        }
    }

    /// The reverse of `Display`.
    pub fn named(name: &str) -> Option<Self> {
        let (kind, id) = name.split_once('.')?;
        let id = id.parse().ok()?;
        match kind {
            "mon" => Some(Self::Monitor(MonitorId(id))),
            "osd" => Some(Self::Daemon(Daemon::Osd(OsdId(id)))),
            "proxy" => Some(Self::Daemon(Daemon::Proxy(ProxyId(id)))),
            _ => None,
        }
    }

    pub fn subcommand_and_id(self) -> (&'static str, u32) {
        match self {
            Self::Monitor(id) => ("monitor", id.0),
            Self::Daemon(Daemon::Osd(id)) => ("osd", id.0),
            Self::Daemon(Daemon::Proxy(id)) => ("proxy", id.0),
        }
    }

    /// Whether its port or its file is taken. The kernel tears down an io_uring in the background,
    /// so those of a process that was killed stay taken for a moment after it has gone.
    pub fn is_obstructed(self, config: &Config) -> bool {
        let is_locked = |path| {
            File::open(path)
                .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
        };
        match self {
            Self::Monitor(id) => {
                config.monitor(id).is_ok_and(|MonitorConfig { listen, data, .. }| {
                    is_locked(data.join(penstock_monitor::MAP_FILE))
                        || TcpListener::bind(listen)
                            .is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
                })
            }
            Self::Daemon(Daemon::Osd(id)) if config.export.is_none() => {
                config.osd(id).is_ok_and(|osd| is_locked(osd.device.clone()))
            }
            Self::Daemon(_) => false,
        }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Monitor(id) => id.fmt(f),
            Self::Daemon(daemon) => daemon.fmt(f),
        }
    }
}
