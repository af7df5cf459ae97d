//! Holding a call to what its caller's key allows.

use penstock_auth::{Access, Account, Rights, Users};

use crate::message::Request;
use crate::{Credentials, Errno, FilesystemId, OpenFlags};

/// The user and the group that a caller becomes, if its key does not bear out its claim.
const NOBODY: u32 = 65_534;

/// For a call by number. Its credentials are cut down to those that the key stands for.
pub fn confine(
    rights: &Rights,
    filesystem: FilesystemId,
    request: &mut Request,
) -> Result<(), Errno> {
    let access = rights.on_dataset(filesystem.0).ok_or(Errno::EACCES)?;
    if access == Access::Read && alters(request) {
        return Err(Errno::EROFS);
    }
    if let Some(caller) = caller(request) {
        cut_down(caller, rights.users());
    }
    Ok(())
}

/// A call that is not known to leave the files alone is taken to alter them.
fn alters(request: &Request) -> bool {
    use Request as T;
    match request {
        T::Open(call) => call.flags.writes() || call.flags.contains(OpenFlags::TRUNCATE),
        T::Reopen(call) => call.files.iter().any(|file| file.flags.writes()),
        T::Lookup(_) | T::Stat(_) | T::Measure(_) | T::Query(_) | T::List(_) | T::Close(_) => false,
        T::Resume(_) | T::Relock(_) | T::Settle(_) | T::Listen(_) => false,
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
