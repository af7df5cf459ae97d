//! Whether a folder or a device can hold an OSD's store, past the page cache.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use penstock_cluster::Config;
use penstock_runtime::disk::Device;
use penstock_runtime::{Disk, PAGE_BYTES, Pool, Shard, ShardOptions};
use rustix::fs::{Access, access};

use super::finding::Finding;

const TRIAL_BYTES: usize = 16 * PAGE_BYTES;

pub fn examine(config: Option<&Config>, path: Option<&PathBuf>) -> Finding {
    let Some(path) = path else {
        return Finding::skipped("folders", "none is named, and no OSD is configured on this node");
    };
    let subject = path.display();
    if path.metadata().is_ok_and(|file| file.file_type().is_block_device()) {
        // It may hold data, and claiming it could keep its OSD from starting.
        return match access(path, Access::READ_OK | Access::WRITE_OK) {
            Ok(()) => Finding::ok(
                subject,
                "a block device that this user may write to; nothing was written",
            ),
            Err(error) => Finding::failed(
                subject,
                error,
                "give the OSD's user the device, with a udev rule or chown",
            ),
        };
    }
    let osd = config.and_then(|config| config.osds.iter().find(|osd| osd.device == *path));
    if osd.is_some_and(|osd| osd.size_bytes.is_none()) && !path.exists() {
        return Finding::failed(
            subject,
            "it does not exist",
            "correct `device`, or give a `size` to have it made",
        );
    }
    // An OSD makes the folders that its file lacks.
    let folder = osd.and_then(|_| path.ancestors().find(|folder| folder.is_dir())).unwrap_or(path);
    match write_and_read(folder) {
        Ok(device) if device.is_direct() => {
            Finding::ok(subject, "data was written with O_DIRECT, and read back")
        }
        Ok(_) => Finding::warning(
            subject,
            "its file system refuses O_DIRECT, so buffered I/O is used, which is as durable",
            "keep the data on XFS, ext4 or a block device",
        ),
        Err(error) => Finding::failed(
            subject,
            format!("cannot keep data in {}: {error}", folder.display()),
            "name a folder that exists, has room, and that this user may write to",
        ),
    }
}

fn write_and_read(folder: &Path) -> io::Result<Device> {
    let device = Device::temporary(folder, TRIAL_BYTES as u64)?;
    let (disk, pool) = (device.disk(0..device.bytes()), Pool::new(2 * TRIAL_BYTES)?);
    Shard::new(ShardOptions::default())?.block_on(async {
        let mut data = pool.allocate(TRIAL_BYTES).await;
        data.iter_mut().zip((0..251).cycle()).for_each(|(byte, value)| *byte = value);
        let data = data.freeze();
        disk.write_durably(0, vec![data.clone()]).await?;
        if *disk.read(0, pool.allocate(TRIAL_BYTES).await).await? != *data {
            return Err(io::Error::other("what was read differs from what was written"));
        }
        Ok(device)
    })
}
