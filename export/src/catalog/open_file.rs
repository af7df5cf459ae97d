//! What is kept of a file while any client has it open.

use penstock_p9p::Revision;
use rustix::fs::{Mode, fchmod};
use rustix::io::Result;

use super::Found;
use crate::locating::Access;

pub struct OpenFile {
    /// Its node is really open, and for writing if any opening has been.
    pub file: Found,
    pub is_writable: bool,
    pub openings: usize,
    /// Clients believe that a size only grows within one.
    pub revision: Revision,
    /// The last that was shown.
    pub size: u64,
    /// The permissions that the file has only so that a data server can open it.
    pub lent: u32,
}

impl OpenFile {
    pub fn found(&self) -> Found {
        Found { node: self.file.node.clone(), ..self.file }
    }

    /// An opening outlasts the permissions that it was made under: `cp` writes to a file that it has
    /// made read-only. A data server opens later, so the owner's bit is set for it meanwhile.
    pub fn lend(&mut self, access: Access) -> Result<()> {
        let bit = match access {
            Access::Read => 0o400,
            Access::Write if self.is_writable => 0o200,
            Access::Write => return Err(rustix::io::Errno::ACCESS),
        };
        let permissions = self.permissions()?;
        fchmod(&self.file.node, Mode::from_raw_mode(permissions | bit))?;
        self.lent |= bit & !permissions;
        Ok(())
    }

    pub fn take_back(&mut self) -> Result<()> {
        if self.lent != 0 {
            self.clear_permissions(0)?;
        }
        Ok(())
    }

    /// Also takes back what was lent.
    pub fn clear_permissions(&mut self, bits: u32) -> Result<()> {
        let permissions = self.permissions()? & !(bits | self.lent);
        fchmod(&self.file.node, Mode::from_raw_mode(permissions))?;
        self.lent = 0;
        Ok(())
    }

    fn permissions(&self) -> Result<u32> {
        Ok(u32::from(self.file.node.status()?.stx_mode) & 0o7777)
    }
}
