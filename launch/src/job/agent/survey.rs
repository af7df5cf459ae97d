//! What a node has to offer.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs, io};

use super::network;
use crate::Error;
use crate::job::brief::Brief;
use crate::job::cores;
use crate::job::protocol::{Drive, Facts};

/// All but the port and whether there is data.
pub(super) fn take(brief: &Brief, node: &str) -> Result<Facts, Error> {
    let boot = Path::new("/proc/sys/kernel/random/boot_id");
    let namespace = |kind| fs::metadata(format!("/proc/self/ns/{kind}")).map_or(0, |it| it.ino());
    let cores = cores::available()?;
    // Slurm need not bind a job to the processors that it has given it.
    let allotted = env::var("SLURM_CPUS_ON_NODE").ok().and_then(|count| count.parse().ok());
    let cpus = allotted.unwrap_or(cores.iter().map(Vec::len).sum());
    let system = rustix::system::sysinfo();
    let stores = brief.stores(node);
    let drives = stores.iter().filter(|_| !brief.is_resumed);
    Ok(Facts {
        machine: fs::read_to_string(boot).map_err(Error::at("read", boot))?.trim().into(),
        network_namespace: namespace("net"),
        mount_namespace: namespace("mnt"),
        address: network::address(brief.interface.as_deref())?,
        rdma_addresses: penstock_transport::rdma_addresses(),
        subnets: network::subnets()?,
        cores: brief.cores.unwrap_or(cores.len().min(cpus)),
        cpus,
        memory_bytes: system.totalram * u64::from(system.mem_unit),
        drives: drives
            .map(|store| drive(store).map_err(Error::at("measure", store)))
            .collect::<Result<_, _>>()?,
        ..Facts::default()
    })
}

fn drive(folder: &Path) -> io::Result<Drive> {
    let space = rustix::fs::statvfs(folder)?;
    Ok(Drive {
        device: folder.metadata()?.dev(),
        free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
        is_in_memory: rustix::fs::statfs(folder)?.f_type == libc::TMPFS_MAGIC,
    })
}
