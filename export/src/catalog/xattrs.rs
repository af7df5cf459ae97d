//! Extended attributes, and the other things that a query asks of a file.

use penstock_p9p::message::SetXattr;
use penstock_p9p::{
    FileKind, Inode, Layout, MAX_XATTR_BYTES, Origin, Question, TracedLayout, XattrMode,
};
use rustix::fs::{XattrFlags, getxattr, listxattr, readlinkat, removexattr, setxattr};
use rustix::io::{Errno, Result};

use super::Catalog;
use crate::tree::require;

/// The other namespaces would give ACLs and capabilities, or steer the tree's own file system.
fn is_exported(name: &[u8]) -> bool {
    name.starts_with(b"user.")
}

impl Catalog {
    pub fn query(&self, inode: Inode, question: &Question, layout: Layout) -> Result<Vec<u8>> {
        let node = self.reach_unless_gone_out(inode)?.node;
        let filled = |fill: &dyn Fn(&mut [u8]) -> Result<usize>| {
            let mut answer = vec![0; MAX_XATTR_BYTES];
            fill(&mut answer).map(|bytes| answer[..bytes].to_vec())
        };
        match question {
            Question::Target => {
                require(node.kind()? == FileKind::Symlink, Errno::INVAL)?;
                Ok(readlinkat(&node, "", Vec::new())?.into_bytes())
            }
            Question::Xattr { name } => {
                require(is_exported(name), Errno::OPNOTSUPP)?;
                filled(&|value| getxattr(node.alias(), &name[..], value))
            }
            Question::XattrNames => {
                let names = filled(&|names| listxattr(node.alias(), names))?;
                let names = names.split_inclusive(|&byte| byte == 0);
                Ok(names.filter(|name| is_exported(name)).flatten().copied().collect())
            }
            Question::Layout => {
                let is_directory = node.kind()? == FileKind::Directory;
                let origin = if is_directory { Origin::Default } else { Origin::File };
                Ok(TracedLayout { layout, origin }.encode())
            }
        }
    }

    pub fn set_xattr(&self, call: &SetXattr) -> Result<()> {
        require(is_exported(&call.name), Errno::OPNOTSUPP)?;
        let file = self.reach_unless_gone_out(call.inode)?;
        let flags = match call.mode {
            XattrMode::Either => XattrFlags::empty(),
            XattrMode::Create => XattrFlags::CREATE,
            XattrMode::Replace => XattrFlags::REPLACE,
        };
        match &call.value {
            Some(value) => setxattr(file.node.alias(), &call.name[..], value, flags),
            None => removexattr(file.node.alias(), &call.name[..]),
        }?;
        self.persist(&file)
    }
}
