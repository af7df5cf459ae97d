//! Extended attributes.
//!
//! The `security` and `system` namespaces are refused here, but for three names of our own. The
//! kernel asks for `security.capability` before writes, and `ls -l` for labels and ACLs; none of
//! them is honoured, and each would cost a round trip.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process;

use fuser::{ReplyEmpty, ReplyXattr, Request};
use penstock_client::{Error, NamedLayout};
use penstock_lane::TRAFFIC_XATTR;
use penstock_p9p::{Errno, Inode, Question, Text, XattrMode};

use crate::layout_text::{self, LAYOUT_XATTR};
use crate::mount_point::PID_XATTR;
use crate::reply::{Refuse, Reply};
use crate::server::Server;

impl Server {
    /// With no name, lists the names.
    pub fn get_xattr(
        &self,
        request: &Request,
        inode: Inode,
        name: Option<&OsStr>,
        room_bytes: u32,
        reply: ReplyXattr,
    ) {
        if inode == self.numbering.root && name.is_some_and(|name| name == PID_XATTR) {
            let pid = process::id().to_string().into_bytes();
            return reply.accept((pid, room_bytes), self.numbering);
        }
        if name.is_some_and(|name| name.as_bytes() == TRAFFIC_XATTR.to_bytes()) {
            self.before_stat(inode);
            let counts = self.files.traffic.describe().into_bytes();
            return reply.accept((counts, room_bytes), self.numbering);
        }
        if name.is_some_and(|name| name == LAYOUT_XATTR) {
            let caller = self.caller(request);
            return self.answer(reply, async move |fs| {
                Ok((layout_text::encode(&fs.layout(&caller, inode).await?), room_bytes))
            });
        }
        let question = match name.map(stored_name) {
            None => Question::XattrNames,
            Some(Ok(name)) => Question::Xattr { name },
            Some(Err(error)) => return reply.refuse(error),
        };
        let caller = self.caller(request);
        self.answer(reply, async move |fs| {
            Ok((fs.query(&caller, inode, question).await?, room_bytes))
        });
    }

    /// With no value, removes the attribute.
    pub fn set_xattr(
        &self,
        request: &Request,
        inode: Inode,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        if name == LAYOUT_XATTR {
            return self.set_layout(request, inode, value, reply);
        }
        let mode = match flags {
            0 => XattrMode::Either,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.refuse(Errno::EINVAL.into()),
        };
        let (caller, name) = (self.caller(request), stored_name(name));
        let value = value.map(<[u8]>::to_vec);
        self.answer(reply, async move |fs| fs.set_xattr(&caller, inode, name?, value, mode).await);
    }

    fn set_layout(&self, request: &Request, inode: Inode, text: Option<&[u8]>, reply: ReplyEmpty) {
        let (caller, layout) = (self.caller(request), text.map(layout_text::decode));
        self.answer(reply, async move |fs| match layout {
            Some(Some(NamedLayout { pool, striping, .. })) => {
                fs.set_layout(&caller, inode, &pool, striping).await
            }
            Some(None) => Err(Errno::EINVAL.into()),
            None => fs.clear_layout(&caller, inode).await,
        });
    }
}

fn stored_name(name: &OsStr) -> Result<Text, Error> {
    let name = name.as_bytes();
    if name.starts_with(b"security.") || name.starts_with(b"system.") {
        return Err(Errno::EOPNOTSUPP.into());
    }
    Ok(name.into())
}
