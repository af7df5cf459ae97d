//! A shared mapping that can be read and written.

use std::fs::File;
use std::{ptr, slice};

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

/// The length of a mapping, and so the least of a mapped file.
pub const BYTES: usize = 300_001;

pub struct Mapping(*mut std::ffi::c_void);

impl Mapping {
    pub fn of(file: &File) -> Self {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an address that nothing else has.
        Self(unsafe { mmap(ptr::null_mut(), BYTES, access, MapFlags::SHARED, file, 0) }.unwrap())
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the file is as long as the mapping, and no test has two of these slices at once.
        unsafe { slice::from_raw_parts_mut(self.0.cast(), BYTES) }
    }

    pub fn sync(&self) {
        // SAFETY: this is the range that was mapped.
        unsafe { msync(self.0, BYTES, MsyncFlags::SYNC) }.unwrap();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no slice of it outlives `self`.
        unsafe { munmap(self.0, BYTES) }.unwrap();
    }
}
