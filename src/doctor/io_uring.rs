//! Whether a shard gets a ring.

use std::fs;

use super::finding::Finding;

pub fn examine() -> Finding {
    let Err(error) = penstock_runtime::try_io_uring() else {
        return Finding::ok("ring", "one was set up and entered");
    };
    let switch = fs::read_to_string("/proc/sys/kernel/io_uring_disabled").unwrap_or_default();
    let cure = match switch.trim() {
        "1" => {
            "join the group in kernel.io_uring_group, or have root run `sysctl kernel.io_uring_disabled=0`"
        }
        "2" => "have root run `sysctl kernel.io_uring_disabled=0`",
        _ => {
            "use Linux 5.11 or later; in a container, allow the io_uring calls in its seccomp profile"
        }
    };
    Finding::warning("ring", format!("{error}, so epoll and I/O threads are used"), cure)
}
