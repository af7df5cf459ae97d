//! Giving capabilities to the keys that need them, and asking for them back as proof of an `open`.

use penstock_auth::{Access, Capability};
use penstock_transport::Peer;
use penstock_transport::wire::Text;

use super::session::ByNumber;
use crate::message::{Close, Create, Grow, Open, Reopen, Reply, Request, Stat};
use crate::plain::HandleQid;
use crate::{Closing, Errno, FilesystemId, Held, Inode, OpenFlags, Opened};

const WRITING: OpenFlags = OpenFlags::WRITE_ONLY;

/// Whether the peer's key reaches the file system's objects only with capabilities.
pub fn are_needed(peer: &Peer, filesystem: FilesystemId) -> bool {
    peer.rights().on_dataset(filesystem.0) != Some(Access::Serve)
}

/// Such a peer.
pub struct Holder<'a> {
    pub peer: &'a Peer,
    pub filesystem: FilesystemId,
}

type Answer = Result<Reply<HandleQid>, Errno>;

impl Holder<'_> {
    pub async fn answer(&self, session: &dyn ByNumber, request: Request) -> Answer {
        let flags = match request {
            Request::Open(Open { flags, .. }) | Request::Create(Create { flags, .. }) => flags,
            Request::Renew(call) => {
                let capability = self.peer.verify(&call.capability).ok_or(Errno::EACCES)?;
                session.answer(Stat { inode: Inode(capability.file) }.into()).await?;
                return self.sign(capability).map(Reply::Renew);
            }
            Request::Reopen(call) => return self.reopen(session, call).await,
            Request::Wrote(call) | Request::Grow(Grow { report: call })
                if !self.proves(&call.capability, call.inode, WRITING) =>
            {
                return Err(Errno::EACCES);
            }
            _ => return session.answer(request).await,
        };
        let mut reply = session.answer(request).await?;
        if let Reply::Open(opened) | Reply::Create(opened) = &mut reply {
            opened.capability = self.sign(capability_for(opened, flags))?;
        }
        Ok(reply)
    }

    /// A file that the key may no longer have open is closed, and is among those that are gone.
    async fn reopen(
        &self,
        session: &dyn ByNumber,
        Reopen { files, capabilities }: Reopen,
    ) -> Answer {
        let is_proved = |&(place, file): &(usize, &Held)| {
            capabilities.get(place).is_some_and(|it| self.proves(it, file.inode, file.flags))
        };
        let (proved, refused): (Vec<_>, Vec<_>) = files.iter().enumerate().partition(is_proved);
        let files = Vec::from_iter(proved.into_iter().map(|(_, &file)| file)).into();
        let mut reply = session.answer(Reopen { files, capabilities }.into()).await?;
        for (_, &Held { open, .. }) in refused {
            // If this fails, the file is let go all the same.
            let _ = session.answer(Close { open, closing: Closing::WritesFailed }.into()).await;
            if let Reply::Reopen(gone) = &mut reply {
                gone.0.push(open);
            }
        }
        Ok(reply)
    }

    /// A record may have been written by an ephemeral proxy, and name any file.
    fn sign(&self, capability: Capability) -> Result<Text, Errno> {
        let is_own = Inode(capability.file).filesystem() == self.filesystem;
        self.peer.sign(capability).filter(|_| is_own).map(Text::from).ok_or(Errno::EACCES)
    }

    /// One that has expired will do, since a file may stay open for any time.
    fn proves(&self, shown: &Text, inode: Inode, flags: OpenFlags) -> bool {
        let may_write = self.peer.rights().on_dataset(self.filesystem.0) >= Some(Access::Write);
        let suffices =
            |it: Capability| it.file == inode.0 && (!flags.writes() || it.writes && may_write);
        self.peer.verify(shown).is_some_and(suffices)
    }
}

fn capability_for(Opened { attributes, layout, .. }: &Opened, flags: OpenFlags) -> Capability {
    Capability {
        file: attributes.inode.0,
        generation: attributes.generation,
        pool: layout.pool,
        reads: flags.reads(),
        writes: flags.writes(),
        expires_s: 0,
    }
}
