//! A reliable connected queue pair, which owns the memory of the requests posted to it.
//!
//! We take it through its states ourselves. Left to librdmacm, every queue pair would grant
//! remote writes.

use std::collections::VecDeque;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::{io, mem};

use rdma_sys::{self as sys, ibv_access_flags as Access, ibv_qp_state as State};
use rdma_sys::{ibv_send_flags as Flags, ibv_wr_opcode as Opcode};

use super::cm::RETRIES;
use super::{CmId, Completion, CompletionQueue, Domain, Extent, Mtu, ReceiveQueue, Room, Span};
use super::{check, created};

pub const SEND_QUEUE_DEPTH: usize = 64;
const MAX_GATHER: usize = 16;
/// No query tells how much a device takes inline, so these are tried in turn.
const INLINE_BYTES: [usize; 3] = [256, 64, 0];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Grants no remote access until [`QueuePair::grant_access`].
    Caller,
    /// Grants no remote access.
    Server,
}

pub enum Work {
    /// A SEND whose bytes travel inside the request.
    SendInline(Vec<u8>),
    Send(Vec<Span>),
    Read {
        from: Extent,
        into: Rc<Room>,
        offset: usize,
    },
    Write {
        from: Vec<Span>,
        address: u64,
        key: u32,
    },
}

impl Work {
    pub fn bytes(&self) -> usize {
        match self {
            Self::SendInline(bytes) => bytes.len(),
            Self::Send(spans) | Self::Write { from: spans, .. } => {
                spans.iter().map(Span::len).sum()
            }
            Self::Read { from, .. } => from.bytes as usize,
        }
    }
}

/// Each request carries a `T`, which is dropped when the request has ended.
pub struct QueuePair<T> {
    raw: NonNull<sys::ibv_qp>,
    role: Role,
    inline_bytes: usize,
    max_gather: usize,
    /// Oldest first, which is the order they complete in.
    posted: VecDeque<(Work, T)>,
    completed: u64,
    domain: Rc<Domain>,
    _queues: (Rc<CompletionQueue>, Option<Rc<ReceiveQueue>>),
}

impl<T> QueuePair<T> {
    /// Without `receives`, it takes no SENDs.
    pub fn new(
        domain: &Rc<Domain>,
        completions: &Rc<CompletionQueue>,
        receives: Option<&Rc<ReceiveQueue>>,
        role: Role,
    ) -> io::Result<Self> {
        let max_gather = MAX_GATHER.min(domain.limits.max_sge as usize);
        // Some devices refuse a receive queue of no entries.
        let own_receives = u32::from(receives.is_none());
        let create = |inline_bytes: usize| {
            let mut wanted = sys::ibv_qp_init_attr {
                qp_context: ptr::null_mut(),
                send_cq: completions.raw.as_ptr(),
                recv_cq: completions.raw.as_ptr(),
                srq: receives.map_or(ptr::null_mut(), |receives| receives.raw.as_ptr()),
                cap: sys::ibv_qp_cap {
                    max_send_wr: SEND_QUEUE_DEPTH as u32,
                    max_recv_wr: own_receives,
                    max_send_sge: max_gather as u32,
                    max_recv_sge: own_receives,
                    max_inline_data: inline_bytes as u32,
                },
                qp_type: sys::ibv_qp_type::IBV_QPT_RC,
                sq_sig_all: 1,
            };
            // SAFETY: the queue pair holds the domain and both queues.
            let raw = created(unsafe { sys::ibv_create_qp(domain.raw.as_ptr(), &mut wanted) });
            raw.map(|raw| (raw, inline_bytes))
        };
        let [most, less, none] = INLINE_BYTES;
        let (raw, inline_bytes) =
            create(most).or_else(|_| create(less)).or_else(|_| create(none))?;
        Ok(Self {
            raw,
            role,
            inline_bytes,
            max_gather,
            posted: VecDeque::new(),
            completed: 0,
            domain: domain.clone(),
            _queues: (completions.clone(), receives.cloned()),
        })
    }

    pub fn number(&self) -> u32 {
        // SAFETY: the queue pair exists, and its number never changes.
        unsafe { self.raw.as_ref().qp_num }
    }

    pub fn inline_bytes(&self) -> usize {
        self.inline_bytes
    }

    /// The most spans in one request.
    pub fn max_gather(&self) -> usize {
        self.max_gather
    }

    /// How many requests have ever been posted, and how many of them have ended.
    pub fn progress(&self) -> (u64, u64) {
        (self.completed + self.posted.len() as u64, self.completed)
    }

    /// Ties the queue pair to the port that `id` has resolved to.
    pub fn prepare(&self, id: &CmId) -> io::Result<()> {
        self.enter(State::IBV_QPS_INIT, id, None)
    }

    /// Opens the path that `id` has agreed with the peer, with packets no larger than `mtu`.
    pub fn start(&self, id: &CmId, mtu: Mtu) -> io::Result<()> {
        [State::IBV_QPS_INIT, State::IBV_QPS_RTR, State::IBV_QPS_RTS]
            .into_iter()
            .try_for_each(|state| self.enter(state, id, Some(mtu)))
    }

    fn enter(&self, state: State::Type, id: &CmId, mtu: Option<Mtu>) -> io::Result<()> {
        let (mut attributes, mask) = id.attributes_for(state)?;
        if let Some(Mtu(mtu)) = mtu {
            attributes.path_mtu = attributes.path_mtu.min(mtu.into());
        }
        attributes.qp_access_flags = 0;
        if self.role == Role::Server {
            // Linux's 9P client asks for none, so that one lost packet would end the connection.
            attributes.retry_cnt = RETRIES;
            attributes.max_dest_rd_atomic = 0;
            attributes.max_rd_atomic = attributes.max_rd_atomic.min(self.domain.read_depth());
        }
        // SAFETY: the attributes are plain numbers, which the kernel checks.
        check(unsafe { sys::ibv_modify_qp(self.raw.as_ptr(), &mut attributes, mask) })
    }

    /// Lets the peer of a started queue pair read and write all that is registered in its domain.
    /// Keys are short enough to guess, so they keep nothing from it.
    pub fn grant_access(&self) -> io::Result<()> {
        // SAFETY: zeroes are valid attributes, and the mask selects only the flags.
        unsafe {
            let mut attributes: sys::ibv_qp_attr = mem::zeroed();
            attributes.qp_access_flags = remote_access();
            let mask = sys::ibv_qp_attr_mask::IBV_QP_ACCESS_FLAGS.0 as i32;
            check(sys::ibv_modify_qp(self.raw.as_ptr(), &mut attributes, mask))
        }
    }

    /// Whether the driver says that the peer can read or write.
    pub fn grants_access(&self) -> io::Result<bool> {
        let mask = sys::ibv_qp_attr_mask::IBV_QP_ACCESS_FLAGS.0 as i32;
        // SAFETY: zeroes are valid for both structures, which the call only fills in.
        let attributes = unsafe {
            let (mut attributes, mut initial): (sys::ibv_qp_attr, _) = mem::zeroed();
            check(sys::ibv_query_qp(self.raw.as_ptr(), &mut attributes, mask, &mut initial))?;
            attributes
        };
        Ok(attributes.qp_access_flags & remote_access() != 0)
    }

    /// Stops the traffic, and has the device report the receive that it was part-way through.
    pub fn halt(&self) {
        // SAFETY: zeroes are valid attributes, and the mask selects only the state.
        unsafe {
            let mut attributes: sys::ibv_qp_attr = mem::zeroed();
            attributes.qp_state = State::IBV_QPS_ERR;
            let mask = sys::ibv_qp_attr_mask::IBV_QP_STATE.0 as i32;
            sys::ibv_modify_qp(self.raw.as_ptr(), &mut attributes, mask);
        }
    }

    pub fn post(&mut self, work: Work, attached: T) -> io::Result<()> {
        // SAFETY: a request is numbers and pointers, for which zeroes are valid.
        let mut request: sys::ibv_send_wr = unsafe { mem::zeroed() };
        let remote = |remote_addr, rkey| sys::rdma_t { remote_addr, rkey };
        let mut entries: Vec<sys::ibv_sge> = match &work {
            Work::SendInline(bytes) => {
                request.opcode = Opcode::IBV_WR_SEND;
                request.send_flags = Flags::IBV_SEND_INLINE.0;
                vec![sys::ibv_sge {
                    addr: bytes.as_ptr().expose_provenance() as u64,
                    length: bytes.len() as u32,
                    lkey: 0,
                }]
            }
            Work::Send(spans) => {
                request.opcode = Opcode::IBV_WR_SEND;
                spans.iter().map(Span::entry).collect()
            }
            Work::Read { from, into, offset } => {
                request.opcode = Opcode::IBV_WR_RDMA_READ;
                request.wr.rdma = remote(from.address, from.key);
                vec![into.entry(*offset..offset + from.bytes as usize)]
            }
            Work::Write { from, address, key } => {
                request.opcode = Opcode::IBV_WR_RDMA_WRITE;
                request.wr.rdma = remote(*address, *key);
                from.iter().map(Span::entry).collect()
            }
        };
        request.wr_id = self.progress().0;
        (request.sg_list, request.num_sge) = (entries.as_mut_ptr(), entries.len() as i32);
        let mut refused = ptr::null_mut();
        // SAFETY: the entries are read during the call. They point into `work`, which stays in
        // `posted` until the request completes or the queue pair is destroyed.
        check(unsafe { sys::ibv_post_send(self.raw.as_ptr(), &mut request, &mut refused) })?;
        self.posted.push_back((work, attached));
        Ok(())
    }

    /// Gives back the request that `completion` reports.
    pub fn retire(&mut self, completion: &Completion) -> Option<Work> {
        let is_next = (completion.0.qp_num, completion.0.wr_id) == (self.number(), self.completed);
        let (work, _) = self.posted.pop_front_if(|_| is_next)?;
        self.completed += 1;
        Some(work)
    }
}

fn remote_access() -> u32 {
    (Access::IBV_ACCESS_REMOTE_READ | Access::IBV_ACCESS_REMOTE_WRITE).0
}

impl<T> Drop for QueuePair<T> {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the queue pair. Once the call has succeeded, neither the
        // device nor the peer can reach memory through it, so the fields may go.
        if unsafe { sys::ibv_destroy_qp(self.raw.as_ptr()) } != 0 {
            mem::forget(mem::take(&mut self.posted));
        }
    }
}
