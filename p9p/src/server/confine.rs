//! Holding a call to what its caller's key allows.

use penstock_auth::{Access, Account, Ticket, Users};

use crate::message::{Create, Open, Request};
use crate::{ClientId, Credentials, Errno, FilesystemId, OpenFlags, RequestId};

/// The user and the group that a caller becomes, if its key does not bear out its claim.
const NOBODY: u32 = 65_534;

/// For a call by number. Its credentials are cut down to those that the key stands for.
pub fn confine(
    ticket: &Ticket,
    filesystem: FilesystemId,
    request: &mut Request,
) -> Result<(), Errno> {
    let rights = &ticket.rights;
    let access = rights.on_dataset(filesystem.0).ok_or(Errno::EACCES)?;
    if access == Access::Read && alters(request) {
        return Err(Errno::EROFS);
    }
    if let Some(caller) = caller(request) {
        cut_down(caller, rights.users());
    }
    if let Some((client, purpose)) = client(request).filter(|it| *it.0 != RequestId::NONE.client) {
        *client = ClientId(ticket.own_id(client.0, purpose));
    }
    // Leave to execute gives the bytes away, so it is only for a kernel that root runs.
    if let (
        Request::Open(Open { flags, .. }) | Request::Create(Create { flags, .. }),
        Users::One(_),
    ) = (request, rights.users())
    {
        flags.0 &= !OpenFlags::EXECUTE.0;
    }
    Ok(())
}

/// The id by which sessions are taken over and answers remembered. An `open` that is sent again
/// for another access must not get the answer to the first, so each access has its own.
fn client(request: &mut Request) -> Option<(&mut ClientId, u8)> {
    use Request as T;
    let purpose = |flags: OpenFlags| u8::from(flags.reads()) | u8::from(flags.writes()) << 1;
    Some(match request {
        T::Resume(call) => (&mut call.client, 0),
        T::Make(call) => (&mut call.request.client, 0),
        T::Delete(call) => (&mut call.request.client, 0),
        T::Move(call) => (&mut call.request.client, 0),
        T::Change(call) => (&mut call.request.client, 0),
        T::SetXattr(call) => (&mut call.request.client, 0),
        T::Create(call) => (&mut call.request.client, purpose(call.flags)),
        T::Open(call) => (&mut call.request.client, purpose(call.flags)),
        _ => return None,
    })
}

/// A call that is not known to leave the files alone is taken to alter them.
fn alters(request: &Request) -> bool {
    use Request as T;
    match request {
        T::Open(call) => call.flags.writes() || call.flags.contains(OpenFlags::TRUNCATE),
        // Its files are judged one by one, with their capabilities.
        T::Reopen(_) => false,
        T::Lookup(_) | T::Stat(_) | T::Measure(_) | T::Query(_) | T::List(_) | T::Close(_) => false,
        T::Resume(_) | T::Relock(_) | T::Settle(_) | T::Listen(_) | T::Renew(_) => false,
        T::SetLock(_) | T::Unlock(_) | T::TestLock(_) | T::Withdraw(_) => false,
        _ => true,
    }
}

fn caller(request: &mut Request) -> Option<&mut Credentials> {
    use Request as T;
    Some(match request {
        T::Lookup(call) => &mut call.caller,
        T::Query(call) => &mut call.caller,
        T::List(call) => &mut call.caller,
        T::Make(call) => &mut call.caller,
        T::Delete(call) => &mut call.caller,
        T::Move(call) => &mut call.caller,
        T::Change(call) => &mut call.caller,
        T::SetXattr(call) => &mut call.caller,
        T::Create(call) => &mut call.caller,
        T::Open(call) => &mut call.caller,
        _ => return None,
    })
}

fn cut_down(caller: &mut Credentials, users: &Users) {
    match users {
        Users::All => {}
        Users::AllButRoot if !caller.is_root() => keep_groups(caller, NOBODY, |gid| gid != 0),
        Users::One(Account { uid, gid, groups }) if caller.uid == *uid => {
            keep_groups(caller, *gid, |claimed| claimed == *gid || groups.contains(&claimed));
        }
        _ => *caller = Credentials::new(NOBODY, NOBODY),
    }
}

fn keep_groups(caller: &mut Credentials, fallback: u32, is_own: impl Fn(u32) -> bool) {
    caller.gid = if is_own(caller.gid) { caller.gid } else { fallback };
    caller.groups.0.retain(|&gid| is_own(gid));
}
