//! Keeping a key that is bound to a user to the files that the user's directories lead to.

use penstock_auth::Users;
use penstock_transport::Peer;

use super::capabilities::Holder;
use super::session::ByNumber;
use crate::message::{Reply, Request};
use crate::passes::files_named;
use crate::plain::HandleQid;
use crate::{Credentials, Errno, Inode, Pass, WithPasses};

impl Holder<'_> {
    /// Asks for the passes that the call needs, and gives out those that its answer earns. Any
    /// other key could claim to be a directory's owner, so it is spared them.
    pub async fn usher(
        &self,
        session: &dyn ByNumber,
        WithPasses(request, shown): WithPasses<Request>,
    ) -> Result<WithPasses<Reply<HandleQid>>, Errno> {
        let Users::One(account) = self.peer.rights().users() else {
            return Ok(WithPasses(self.answer(session, request).await?, Vec::new()));
        };
        let is_proved = |inode| {
            inode == self.filesystem.root()
                || pass(self.peer, account.uid, inode).is_some_and(|pass| shown.contains(&pass))
        };
        let mut earned = Vec::from_iter(files_named(&request).filter(|&inode| !is_proved(inode)));
        for &inode in &earned {
            let groups = account.groups.clone().into();
            session
                .trace(Credentials { uid: account.uid, gid: account.gid, groups }, inode)
                .await?;
        }
        let may_search = match &request {
            Request::List(list) => session.may_search(list).await,
            _ => false,
        };
        let reply = self.answer(session, request).await?;
        match &reply {
            Reply::Lookup(found) | Reply::Make(found) => earned.push(found.inode),
            Reply::Create(opened) => earned.push(opened.attributes.inode),
            Reply::List(listing) if may_search => {
                earned.extend(listing.entries.iter().map(|entry| entry.attributes.inode));
            }
            _ => {}
        }
        // A record may have been written by an ephemeral proxy, and name any file.
        let own = earned.into_iter().filter(|inode| inode.filesystem() == self.filesystem);
        Ok(WithPasses(reply, own.filter_map(|inode| pass(self.peer, account.uid, inode)).collect()))
    }
}

fn pass(peer: &Peer, uid: u32, inode: Inode) -> Option<Pass> {
    Some(Pass { inode, mark: peer.notary()?.mark(&peer.ticket()?.name, uid, inode.0)? })
}
