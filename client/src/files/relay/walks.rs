//! The calls that make fids and move them about the tree.

use std::rc::Rc;

use penstock_p9p::message::{Attach, HWalk, Walk};
use penstock_p9p::plain::{Dialect, Fid};
use penstock_p9p::{Attributes, Errno, Located, Question, Short, Text};

use super::Session;
use super::fids::{Cursor, Role};
use crate::Error;

impl Session {
    pub(super) async fn attach<Q: Dialect>(&self, call: Attach) -> Result<Q, Error> {
        if call.auth_fid != Fid::NONE {
            return Err(Errno::EBADF.into());
        }
        let caller = Rc::new(self.relay.0.policy.identify(&call).await?);
        let filesystem = self.relay.filesystem(&call.tree).await?;
        let cursor = Cursor { inode: filesystem.root(), filesystem, caller, entry: None };
        let root = cursor.stat().await?;
        self.fids.insert(call.fid, cursor, Role::Unopened)?;
        Ok(Q::qid_of(&root))
    }

    /// 9P forbids a walk from an open fid, but Linux makes them.
    pub(super) async fn walk<Q: Dialect>(&self, call: Walk) -> Result<Short<Q>, Error> {
        let mut cursor = self.fids.cursor(call.fid)?;
        let mut qids = Vec::new();
        for name in call.names.iter() {
            match step(&mut cursor, name).await {
                Ok(file) => qids.push(Q::qid_of(&file)),
                Err(error) if qids.is_empty() => return Err(error),
                Err(_) => return Ok(qids.into()),
            }
        }
        self.fids.arrive(call.fid, call.new_fid, cursor, Role::Unopened)?;
        Ok(qids.into())
    }

    pub(super) async fn walk_to_handle(&self, call: HWalk) -> Result<Located, Error> {
        let (mut cursor, mut found) = (self.fids.cursor(call.fid)?, None);
        for name in call.names.iter() {
            found = Some(step(&mut cursor, name).await?);
        }
        let file = match found {
            Some(file) => file,
            None => cursor.stat().await?,
        };
        let traced = cursor.filesystem.trace_layout(&cursor.caller, cursor.inode).await?;
        Ok(Located { handle: file.handle(), layout: traced.layout })
    }

    pub(super) async fn read_link(&self, fid: Fid) -> Result<Text, Error> {
        let Cursor { filesystem, caller, inode, .. } = self.fids.cursor(fid)?;
        Ok(filesystem.query(&caller, inode, Question::Target).await?.into())
    }
}

async fn step(cursor: &mut Cursor, name: &[u8]) -> Result<Attributes, Error> {
    let at = cursor.name(name)?;
    let file = cursor.filesystem.lookup(&cursor.caller, at.clone()).await?;
    cursor.entry = (!matches!(name, b"." | b"..")).then_some(at);
    cursor.inode = file.inode;
    Ok(file)
}
