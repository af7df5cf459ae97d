//! The limit on pinned memory, which io_uring and RDMA both count against.

use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// Raises the soft limit to the hard one. If that fails, whatever pins memory will say so.
pub fn raise_locked_memory_limit() {
    let mut limit = getrlimit(Resource::Memlock);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Memlock, limit);
}

/// In bytes: `None` if there is none, or this process is exempt.
pub fn locked_memory_limit() -> Option<u64> {
    let is_capable =
        capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    getrlimit(Resource::Memlock).current.filter(|_| !is_capable || is_in_user_namespace())
}

/// There a capability gives no exemption. The first namespace maps every id to itself.
fn is_in_user_namespace() -> bool {
    std::fs::read_to_string("/proc/self/uid_map")
        .is_ok_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]))
}

/// Whether what may be pinned is best left to RDMA, which cannot work without it.
pub(crate) fn is_kept_for_rdma() -> bool {
    let devices = std::fs::read_dir("/sys/class/infiniband");
    devices.is_ok_and(|mut devices| devices.next().is_some()) && locked_memory_limit().is_some()
}
