//! Sharing out processors among processes that know nothing of each other.
//!
//! A claim is a name in the abstract namespace of Unix sockets: one process at a time can bind it,
//! whoever its user is, and it is free again as soon as that process dies. The socket never listens.

use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, bind, socket_with};

use super::Processor;

/// The shards that are counted on one processor. Further ones take the processors in turn.
const MAX_SHARERS: usize = 64;

pub struct Claim {
    pub processor: Processor,
    _name: Option<OwnedFd>,
}

/// Each shard gets the first of the processors that have the fewest. Empty if `ranked` is.
pub fn least_used(prefix: &str, ranked: &[Processor], shards: usize) -> Vec<Claim> {
    let seats = (0..MAX_SHARERS).flat_map(|sharer| ranked.iter().map(move |&it| (it, sharer)));
    let claimed = seats.filter_map(|(processor, sharer)| {
        let name = take(&format!("{prefix}/{}/{sharer}", processor.number)).ok()?;
        Some(Claim { processor, _name: Some(name) })
    });
    let unclaimed = ranked.iter().cycle().map(|&processor| Claim { processor, _name: None });
    claimed.chain(unclaimed).take(shards).collect()
}

fn take(name: &str) -> rustix::io::Result<OwnedFd> {
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    bind(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Claims on a node of the test's own.
    fn node() -> impl Fn(&[usize], usize) -> Vec<Claim> {
        let prefix = format!("penstock/test-{}", fastrand::u64(..));
        move |cpuset, shards| {
            let ranked = cpuset.iter().map(|&number| Processor { number, node: None });
            least_used(&prefix, &Vec::from_iter(ranked), shards)
        }
    }

    fn numbers(claims: &[Claim]) -> Vec<usize> {
        claims.iter().map(|claim| claim.processor.number).collect()
    }

    #[test]
    fn daemons_share_a_processor_only_when_none_is_free_and_leave_it_when_they_end() {
        let claim = node();
        let (first, second) = (claim(&[6, 4, 2], 2), claim(&[6, 4, 2], 2));
        assert_eq!((numbers(&first), numbers(&second)), (vec![6, 4], vec![2, 6]));
        assert_eq!(numbers(&claim(&[2, 0], 1)), [0]);
        drop(first);
        assert_eq!(numbers(&claim(&[2, 4], 1)), [4]);
    }

    #[test]
    fn a_cpuset_smaller_than_the_shards_is_shared_evenly() {
        assert_eq!(numbers(&node()(&[3, 1], 5)), [3, 1, 3, 1, 3]);
        assert_eq!(numbers(&node()(&[3], MAX_SHARERS + 2)), [3; MAX_SHARERS + 2]);
        assert!(node()(&[], 2).is_empty());
    }
}
