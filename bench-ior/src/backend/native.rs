//! The native client: no mount and no kernel. Paths start at the root of the file system.

use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;

use anyhow::{Context, Result};
use penstock_client::{Client, Config, File, FileKind, OpenOptions};

use super::{Access, Backend, Capacity, Entry, OpenFile};

const FILE_PERMISSIONS: u32 = 0o644;
const DIRECTORY_PERMISSIONS: u32 = 0o755;

pub struct Native(Client);

/// Only a failed run drops a file unclosed, and it must not wait for the flush that a drop makes.
struct NativeFile(ManuallyDrop<File>);

impl Native {
    pub fn connect(config: &str) -> Result<Self> {
        let unreachable = || format!("cannot connect to the cluster of {config}");
        let cluster = Config::load(Path::new(config))?;
        // A job's key reaches only its dataset.
        let client = match std::env::var("PENSTOCK_DATASET") {
            Ok(name) if !name.is_empty() => Client::connect_to(&cluster, &name),
            _ => Client::connect(&cluster),
        };
        let client = client.with_context(unreachable)?;
        // Otherwise the first timed call would pay for reaching the proxy.
        client.filesystem().with_context(unreachable)?;
        Ok(Self(client))
    }
}

impl Backend for Native {
    fn open(&self, path: &str, access: Access) -> io::Result<Box<dyn OpenFile>> {
        let options = match access {
            Access::Read => OpenOptions::read_only(),
            Access::Write => OpenOptions::write_only().create(FILE_PERMISSIONS),
            Access::CreateNew => OpenOptions::write_only().create_new(FILE_PERMISSIONS),
        };
        Ok(Box::new(NativeFile(ManuallyDrop::new(self.0.open(path, options)?))))
    }

    fn stat(&self, path: &str) -> io::Result<Entry> {
        let found = self.0.stat(path)?;
        Ok(match found.mode.kind() {
            Some(FileKind::File) => Entry::File { size_bytes: found.size },
            Some(FileKind::Directory) => Entry::Directory,
            _ => Entry::Special,
        })
    }

    fn remove_file(&self, path: &str) -> io::Result<()> {
        Ok(self.0.unlink(path)?)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        Ok(self.0.mkdir(path, DIRECTORY_PERMISSIONS)?)
    }

    fn remove_directory(&self, path: &str) -> io::Result<()> {
        Ok(self.0.rmdir(path)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(self.0.rename(from, to)?)
    }

    fn capacity(&self, directory: &str) -> io::Result<Capacity> {
        let inode = self.0.stat(directory)?.inode;
        let filesystem = self.0.filesystem()?;
        let space =
            filesystem.wait(move |filesystem| async move { filesystem.measure(inode).await })?;
        Ok(Capacity {
            total_bytes: space.blocks.saturating_mul(space.block_bytes.into()),
            free_bytes: space.free_blocks.saturating_mul(space.block_bytes.into()),
            total_inodes: space.files,
            free_inodes: space.free_files,
        })
    }
}

impl OpenFile for NativeFile {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Ok(self.0.write_at(bytes, offset)?)
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.0.read_at(buffer, offset)?)
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(self.0.sync()?)
    }

    /// Returns once every write is durable.
    fn close(self: Box<Self>) -> io::Result<()> {
        Ok(ManuallyDrop::into_inner(self.0).close()?)
    }
}
