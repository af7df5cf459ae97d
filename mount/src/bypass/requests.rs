//! The library's own requests.

use std::fs;
use std::os::fd::RawFd;
use std::sync::Arc;

use fuser::{FileHandle, ReplyIoctl};
use penstock_client::Error;
use penstock_lane::{Facts, Lane, Purpose, Request};
use penstock_p9p::{Errno, SetId};
use rustix::time::{ClockId, clock_getres};

use super::{Stop, Way, Ways};
use crate::attributes::Numbering;
use crate::open_files::OpenFile;
use crate::reply::{Refuse, Reply};
use crate::server::Server;

/// A write takes longer than this, so two in a row never have the same stamp.
const COARSEST_CLOCK_NS: i64 = 100;

impl Server {
    pub fn serve_library(
        self: &Arc<Self>,
        caller: &fuser::Request,
        handle: FileHandle,
        request: Request,
        reply: ReplyIoctl,
    ) {
        let open = match self.files.get(handle) {
            Ok(open) => open,
            Err(error) => return reply.refuse(error),
        };
        let rest = match self.begin(caller, &open, request) {
            Ok(rest) => rest,
            Err(error) => return reply.refuse(error),
        };
        let server = self.clone();
        open.remote.on_shard().clone().spawn(move |file| async move {
            let (node, numbering) = (server.numbering.node(open.inode), server.numbering);
            let outcome = match rest {
                Rest::Nothing => Ok(()),
                Rest::ExpireAttributes => {
                    server.expire_attributes(open.inode);
                    Ok(())
                }
                Rest::WaitForRoom => {
                    open.remote.room().await;
                    Ok(())
                }
                Rest::Flush => file.sync().await,
                Rest::Forget => file.sync().await.and(file.stat().await.map(drop)),
            };
            let outcome = outcome.map(|()| server.facts(&open));
            match rest {
                Rest::Forget => {
                    server.empty_page_cache(node, move || reply.send(outcome, numbering))
                }
                _ => reply.send(outcome, numbering),
            }
        });
    }

    /// All that needs no waiting.
    fn begin(
        &self,
        caller: &fuser::Request,
        open: &Arc<OpenFile>,
        request: Request,
    ) -> Result<Rest, Error> {
        let lanes = &open.lanes;
        match request {
            Request::Describe => Ok(Rest::Nothing),
            Request::Attach { memory, descriptor, purpose } => {
                let lane = adopt(caller, memory).ok_or(Errno::EPERM)?;
                let set_id = if caller.uid() == Some(0) { SetId::Keep } else { SetId::Clear };
                lanes.attach(open.clone(), lane, (caller.pid(), descriptor), purpose, set_id)?;
                let lanes = lanes.clone();
                self.filesystem.spawn(|_| lanes.tend());
                Ok(Rest::ExpireAttributes)
            }
            Request::Renew { lane } => match lanes.renew(open, lane)? {
                Purpose::Writing => Ok(Rest::WaitForRoom),
                Purpose::Reading => Ok(Rest::Flush),
            },
            Request::BeginStraightWrite | Request::EndStraightWrite { .. }
                if !open.remote.flags().writes() =>
            {
                Err(Errno::EBADF.into())
            }
            Request::BeginStraightWrite if lanes.ways() != Ways::All => Err(Errno::EPERM.into()),
            Request::BeginStraightWrite => {
                lanes.settle(Stop::None);
                Ok(Rest::Flush)
            }
            Request::EndStraightWrite { bytes } => {
                self.files.traffic.count(Way::StraightWrite, bytes);
                lanes.settle(Stop::Readers);
                Ok(Rest::Forget)
            }
            Request::Withdraw => {
                lanes.narrow(Ways::None);
                Ok(Rest::Nothing)
            }
        }
    }

    fn facts(&self, open: &OpenFile) -> Facts {
        Facts {
            cluster: self.cluster,
            inode: open.inode.0,
            max_file_bytes: open.layout.max_file_bytes(),
            may_extend: open.lanes.may_extend(),
            is_sole_writer: !open.writers.are_several(),
        }
    }
}

/// What is left for the shard to do before the reply.
#[derive(Clone, Copy)]
enum Rest {
    Nothing,
    ExpireAttributes,
    WaitForRoom,
    Flush,
    /// What was read ahead, the size, and the kernel's pages and attributes.
    Forget,
}

/// Stamps order the writes of different processes, so all must come from one fine clock.
fn adopt(caller: &fuser::Request, memory: RawFd) -> Option<Lane> {
    let clock_of = |process: &str| fs::read_link(format!("/proc/{process}/ns/time")).ok();
    let step = clock_getres(ClockId::Monotonic);
    let is_fine = step.tv_sec == 0 && step.tv_nsec <= COARSEST_CLOCK_NS;
    if !is_fine || clock_of(&caller.pid().to_string()) != clock_of("self") {
        return None;
    }
    let adopted = Lane::adopt(caller.pid(), memory, caller.uid()?);
    adopted.inspect_err(|error| tracing::debug!("cannot share a lane: {error}")).ok()
}

impl Reply<Facts> for ReplyIoctl {
    fn accept(self, facts: Facts, _: Numbering) {
        self.ioctl(0, facts.encode().as_ref());
    }
}
