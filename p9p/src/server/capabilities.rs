//! Giving capabilities to the keys that need them, and asking for them back as proof of an `open`.

use penstock_auth::{Access, Capability};
use penstock_transport::Peer;
use penstock_transport::wire::Text;

use super::session::ByNumber;
use crate::message::{Reply, Request, Stat};
use crate::plain::HandleQid;
use crate::{Errno, FilesystemId, Inode, OpenFlags, Opened};

/// Whether the peer's key reaches the file system's objects only with capabilities.
pub fn are_needed(peer: &Peer, filesystem: FilesystemId) -> bool {
    peer.rights().on_dataset(filesystem.0) != Some(Access::Serve)
}

/// Answers a call of such a peer.
pub async fn answer(
    session: &dyn ByNumber,
    peer: &Peer,
    request: Request,
) -> Result<Reply<HandleQid>, Errno> {
    let flags = match &request {
        Request::Open(call) => call.flags,
        Request::Create(call) => call.flags,
        Request::Renew(call) => {
            let capability = peer.verify(&call.capability).ok_or(Errno::EACCES)?;
            session.answer(Stat { inode: Inode(capability.file) }.into()).await?;
            return sign(peer, capability).map(Reply::Renew);
        }
        Request::Wrote(call) => {
            require(peer, Some(&call.capability), call.inode, OpenFlags::WRITE_ONLY)?;
            return session.answer(request).await;
        }
        Request::Reopen(call) => {
            for (place, file) in call.files.iter().enumerate() {
                require(peer, call.capabilities.get(place), file.inode, file.flags)?;
            }
            return session.answer(request).await;
        }
        _ => return session.answer(request).await,
    };
    let mut reply = session.answer(request).await?;
    if let Reply::Open(opened) | Reply::Create(opened) = &mut reply {
        opened.capability = sign(peer, capability_for(opened, flags))?;
    }
    Ok(reply)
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

fn sign(peer: &Peer, capability: Capability) -> Result<Text, Errno> {
    peer.sign(capability).map(Text::from).ok_or(Errno::EACCES)
}

/// One that has expired will do, since a file may stay open for any time.
fn require(peer: &Peer, shown: Option<&Text>, inode: Inode, flags: OpenFlags) -> Result<(), Errno> {
    let suffices = |it: &Capability| it.file == inode.0 && (it.writes || !flags.writes());
    shown.and_then(|it| peer.verify(it)).filter(suffices).map(drop).ok_or(Errno::EACCES)
}
