//! One session: which method answers each call, and what a flush does to it.

use penstock_p9p::message::{Reply, Request};
use penstock_p9p::plain::{Dialect, Fid};
use penstock_p9p::server::Turn;
use penstock_p9p::{Errno, Party, SessionId};
use penstock_runtime::spawn;

use super::Relay;
use super::fids::Fids;
use crate::Error;

pub struct Session {
    pub(super) relay: Relay,
    pub(super) id: SessionId,
    /// The most data that one message carries.
    pub(super) io_bytes: u32,
    pub(super) fids: Fids,
}

impl Session {
    pub(super) fn new(relay: Relay, id: SessionId, io_bytes: u32) -> Self {
        Self { fids: Fids::new(relay.0.room.clone(), Party::alone(id)), relay, id, io_bytes }
    }

    pub(super) async fn answer<Q: Dialect>(
        &self,
        turn: &Turn,
        request: Request,
    ) -> Result<Reply<Q>, Error> {
        use {Reply as R, Request as T};
        Ok(match request {
            // Each of these knows how far it can be taken back.
            T::SetAttr(call) => R::SetAttr(self.set_attributes(turn, call).await?),
            T::MkDir(call) => R::MkDir(self.make_directory(turn, call).await?),
            T::Symlink(call) => R::Symlink(self.make_symlink(turn, call).await?),
            T::MkNod(call) => R::MkNod(self.make_special(turn, call).await?),
            T::Link(call) => R::Link(self.link(turn, call).await?),
            T::Rename(call) => R::Rename(self.rename(turn, call).await?),
            T::RenameAt(call) => R::RenameAt(self.rename_at(turn, call).await?),
            T::UnlinkAt(call) => R::UnlinkAt(self.unlink_at(turn, call).await?),
            T::Remove(call) => R::Remove(self.remove(turn, call.fid).await?),
            T::LOpen(call) => R::LOpen(self.open(turn, call).await?),
            T::LCreate(call) => R::LCreate(self.create(turn, call).await?),
            T::Write(call) => R::Write(self.write(turn, call).await?),
            T::Lock(call) => R::Lock(self.lock(turn, call).await?),
            T::Clunk(call) => R::Clunk(self.clunk(turn, call.fid).await?),
            other => turn.unless_flushed(self.answer_harmless(other)).await??,
        })
    }

    /// These change nothing until they have done all their waiting, so a flush may drop them.
    async fn answer_harmless<Q: Dialect>(&self, request: Request) -> Result<Reply<Q>, Error> {
        use {Reply as R, Request as T};
        let at = |fid: Fid| self.fids.cursor(fid);
        Ok(match request {
            // The way to say that no authentication is needed.
            T::Auth(_) => return Err(Errno::ENOENT.into()),
            T::Attach(call) => R::Attach(self.attach(call).await?),
            T::Walk(call) => R::Walk(self.walk(call).await?),
            T::HWalk(call) => R::HWalk(self.walk_to_handle(call).await?),
            T::StatFs(call) => R::StatFs(at(call.fid)?.measure().await?),
            T::GetAttr(call) => R::GetAttr(at(call.fid)?.stat().await?.into()),
            T::ReadLink(call) => R::ReadLink(self.read_link(call.fid).await?),
            T::Read(call) => R::Read(self.read(call).await?),
            T::ReadDir(call) => R::ReadDir(self.read_directory(call).await?),
            T::FSync(call) => R::FSync(self.fids.opening(call.fid)?.1.file.sync().await?),
            T::XattrWalk(call) => R::XattrWalk(self.walk_to_xattr(call).await?),
            T::XattrCreate(call) => R::XattrCreate(self.draft_xattr(call)?),
            T::GetLock(call) => R::GetLock(self.find_lock(call).await?),
            _ => return Err(Errno::EPROTO.into()),
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for opening in self.fids.take_openings().filter(|it| it.flags.writes()) {
            spawn(self.relay.clone().close(opening)).detach();
        }
    }
}
