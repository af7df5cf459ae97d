//! The NUMA nodes that a daemon's NIC and drive hang from.
//!
//! They are read from sysfs, because hwloc lists only physical devices and an address or a file is
//! often on a bond, a VLAN or a logical volume.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use rustix::fs::{major, minor};

use crate::interfaces;

/// How many virtual devices may be stacked on a physical one.
const MAX_LAYERS: usize = 8;

/// A set is empty where the kernel does not know, and has several nodes for a device that spans them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Neighbours {
    pub nic: BTreeSet<usize>,
    pub drive: BTreeSet<usize>,
}

impl Neighbours {
    /// `storage` is a block device, or a file or folder on one. The NIC is the one with `address`.
    pub fn find(storage: &Path, address: IpAddr) -> Self {
        let interface = interfaces().into_iter().find(|it| it.network.addr() == address);
        let nic = interface.map(|interface| format!("/sys/class/net/{}", interface.name));
        let drive = storage.ancestors().find_map(|path| path.metadata().ok()).map(|file| {
            let device = if file.file_type().is_block_device() { file.rdev() } else { file.dev() };
            format!("/sys/dev/block/{}:{}", major(device), minor(device))
        });
        let [nic, drive] = [nic, drive].map(|device| {
            device.map(|device| nodes(Path::new(&device), MAX_LAYERS)).unwrap_or_default()
        });
        Self { nic, drive }
    }
}

impl fmt::Display for Neighbours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [nic, drive] = [&self.nic, &self.drive].map(|nodes| {
            let nodes = nodes.iter().map(|node| format!("node {node}"));
            nodes.reduce(|all, node| all + " and " + &node).unwrap_or("no known node".into())
        });
        write!(f, "the NIC is on {nic}, and the drive on {drive}")
    }
}

fn nodes(device: &Path, layers: usize) -> BTreeSet<usize> {
    let Some(mut device) = device.canonicalize().ok().filter(|_| layers > 0) else {
        return BTreeSet::new();
    };
    // The kernel writes -1 where it does not know.
    let node = |bus: &Path| fs::read_to_string(bus.join("numa_node")).ok()?.trim().parse().ok();
    if let Some(node) = device.ancestors().find_map(node) {
        return [node].into();
    }
    if device.join("partition").exists() {
        device.pop();
    }
    beneath(&device).flat_map(|lower| nodes(&lower, layers - 1)).collect()
}

/// What a virtual device is made of: disks, interfaces, or an NVMe subsystem's controllers.
fn beneath(device: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = |folder: PathBuf, prefix: &'static str| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let named = entries.filter(move |it| it.file_name().to_string_lossy().starts_with(prefix));
        named.map(|entry| entry.path()).filter(|path| path.is_symlink())
    };
    entries(device.join("slaves"), "")
        .chain(entries(device.into(), "lower_"))
        .chain(entries(device.join("device"), "nvme"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn virtual_devices_lead_to_the_sockets_of_what_they_are_made_of() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| {
            let path = sysfs.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        for (file, text) in [
            ("pci0/numa_node", "0\n"),
            ("pci0/net/eth0/mtu", ""),
            ("pci0/nvme0/nvme0n1/size", ""),
            ("pci1/numa_node", "1\n"),
            ("pci1/net/ib0/mtu", ""),
            ("pci1/nvme1/state", ""),
            ("pci2/numa_node", "-1\n"),
            ("pci2/net/eth1/mtu", ""),
            ("subsystem/nvme1n1/nvme1n1p1/partition", "1\n"),
        ] {
            fs::write(at(file), text).unwrap();
        }
        for (link, target) in [
            ("bond0/lower_eth0", "pci0/net/eth0"),
            ("vlan7/lower_bond0", "bond0"),
            ("subsystem/nvme1", "pci1/nvme1"),
            ("subsystem/nvme1n1/device", "subsystem"),
            ("md0/slaves/nvme0n1", "pci0/nvme0/nvme0n1"),
            ("md0/slaves/nvme1n1p1", "subsystem/nvme1n1/nvme1n1p1"),
            ("dm-0/slaves/md0", "md0"),
            ("circle/lower_circle", "circle"),
        ] {
            symlink(at(target), at(link)).unwrap();
        }
        for (device, expected) in [
            ("pci1/net/ib0", &[1][..]),
            ("vlan7", &[0]),
            ("subsystem/nvme1n1/nvme1n1p1", &[1]),
            ("dm-0", &[0, 1]),
            ("pci2/net/eth1", &[]),
            ("circle", &[]),
            ("missing", &[]),
        ] {
            assert_eq!(Vec::from_iter(nodes(&at(device), MAX_LAYERS)), expected, "{device}");
        }
    }
}
