//! A server made by hand, which answers through a true guard and can try its caller's memory.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use penstock_runtime::{Buffer, Pool};
use penstock_transport::rdma_frames::{self, CallFrame, CallHead, CallerFrame, Hello};
use penstock_transport::rdma_frames::{Reply, ServerFrame, Terms, Welcome};
use penstock_transport::{Admission, Channel, Endpoint, Error, Listener, Message, Network};
use penstock_transport::{Request, Service, Session};

use super::rogue::room;
use super::verbs::{CmId, CompletionQueue, Domain, Event, Extent, Offer, QueuePair};
use super::verbs::{ReceiveQueue, Region, Role, Work};
use crate::guest;
use crate::rig::{KIB, eventually};

const RECEIVES: usize = 8;

/// Calls through a true network, and keeps the service that it is asked to listen for.
pub struct Backstage {
    pub network: Rc<dyn Network>,
    pub service: RefCell<Option<Rc<dyn Service>>>,
}

impl Network for Backstage {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        self.network.connect(peer)
    }

    fn listen(&self, at: Endpoint, _: Admission, by: Rc<dyn Service>) -> Result<Listener, Error> {
        self.service.replace(Some(by));
        Ok(Listener::new(at, ()))
    }
}

pub struct Door(CmId);

pub struct MockLink {
    queue_pair: QueuePair<()>,
    id: CmId,
    completions: Rc<CompletionQueue>,
    receives: Rc<ReceiveQueue>,
    region: Rc<Region>,
    inbox: VecDeque<Buffer>,
    failure: Option<String>,
}

impl Door {
    pub fn open() -> Self {
        let id = CmId::new().unwrap();
        id.listen((guest::rdma_address(), 0).into()).unwrap();
        Self(id)
    }

    pub fn endpoint(&self) -> Endpoint {
        self.0.local_address().unwrap()
    }

    /// Takes the next link, whether a first one or a rail.
    pub async fn accept(&self, terms: Terms) -> (MockLink, Hello) {
        let Event::Request { mut id, private_data, .. } = self.0.event().await.unwrap() else {
            panic!("nobody has called");
        };
        id.separate().unwrap();
        let hello: Hello = rdma_frames::decode_greeting(&private_data).unwrap();
        let domain = Rc::new(Domain::new(id.context().unwrap()).unwrap());
        let region = Region::register(&domain, Pool::new(256 * KIB).unwrap()).unwrap();
        let completions = Rc::new(CompletionQueue::new(&domain).unwrap());
        let receives = Rc::new(ReceiveQueue::new(&domain, RECEIVES).unwrap());
        (0..RECEIVES).for_each(|_| receives.post(room(&region, 8 * KIB)).unwrap());
        let queue_pair =
            QueuePair::new(&domain, &completions, Some(&receives), Role::Server).unwrap();
        queue_pair.start(&id, id.port_mtu().unwrap()).unwrap();
        let private_data =
            &rdma_frames::encode_greeting(&Welcome { mtu: hello.mtu, terms }).unwrap();
        let queue_pair_number = queue_pair.number();
        id.accept(&Offer { queue_pair_number, read_depth: 1, private_data }).unwrap();
        let (inbox, failure) = Default::default();
        (MockLink { queue_pair, id, completions, receives, region, inbox, failure }, hello)
    }
}

impl MockLink {
    fn reap(&mut self) {
        self.completions.drain(|done| {
            self.failure = self.failure.take().or(done.failure());
            if done.is_receive() {
                self.inbox.extend(self.receives.take(&done).filter(|_| done.failure().is_none()));
            } else {
                self.queue_pair.retire(&done);
            }
        });
    }

    async fn receive(&mut self) -> Buffer {
        eventually(|| {
            self.reap();
            !self.inbox.is_empty()
        })
        .await;
        self.inbox.pop_front().unwrap()
    }

    pub async fn take_probe(&mut self) {
        self.receive().await;
    }

    pub async fn assert_closed_unused(&mut self) {
        while !matches!(self.id.event().await.unwrap(), Event::Disconnected | Event::Rejected(_)) {}
        self.reap();
        assert!(self.inbox.is_empty());
    }

    async fn frame(&mut self) -> CallerFrame {
        rdma_frames::decode(&self.receive().await).unwrap().0
    }

    pub async fn pulse(&mut self) -> Extent {
        let CallerFrame::Pulse(pulse) = self.frame().await else { panic!("it is a call") };
        ours(pulse)
    }

    pub async fn call(&mut self) -> CallFrame {
        let CallerFrame::Call(call) = self.frame().await else { panic!("it is a pulse") };
        call
    }

    /// Serves a call that lends nothing.
    pub async fn serve(&mut self, session: &Rc<dyn Session>) {
        let call = self.call().await;
        let head = answer(session, &call, Vec::new()).await.head.into();
        self.reply(call.tag, head, 0).await;
    }

    pub async fn reply(&mut self, tag: u16, head: Vec<u8>, written_payload_bytes: u32) {
        let reply = Some(Reply { tag, head, written_payload_bytes, written_head_bytes: 0 });
        let tail = rdma_frames::encode_tail(&ServerFrame { credits: 1, reply }, 0).unwrap();
        let span = room(&self.region, tail.len()).fill(|room| room.copy_from_slice(&tail));
        self.work(Work::Send(vec![span])).await.unwrap();
    }

    /// A refusal is the end of the link.
    pub async fn read(&mut self, from: Extent) -> Result<Vec<u8>, String> {
        let into = Rc::new(room(&self.region, from.bytes as usize));
        self.work(Work::Read { from, into: into.clone(), offset: 0 }).await?;
        Ok(Rc::into_inner(into).unwrap().into_buffer().to_vec())
    }

    pub async fn write(&mut self, Extent { address, bytes, key }: Extent) -> Result<(), String> {
        let from = vec![room(&self.region, bytes as usize).fill(|room| room.fill(b'!'))];
        self.work(Work::Write { from, address, key }).await
    }

    async fn work(&mut self, work: Work) -> Result<(), String> {
        self.queue_pair.post(work, ()).unwrap();
        eventually(|| {
            self.reap();
            let (posted, completed) = self.queue_pair.progress();
            posted == completed
        })
        .await;
        self.failure.clone().map_or(Ok(()), Err)
    }
}

/// The session's reply to a call that has this payload.
pub async fn answer(session: &Rc<dyn Session>, call: &CallFrame, payload: Vec<u8>) -> Message {
    let CallHead::Here(head) = &call.head else { panic!("its head is lent") };
    let message =
        Message { head: head.clone().into(), payload: bytes::Bytes::from(payload).into() };
    session.clone().serve(Request { tag: call.tag, message }).await.unwrap()
}

/// The tests have a copy of the wrappers, and so of their types.
pub fn ours(rdma_frames::Extent { address, bytes, key }: rdma_frames::Extent) -> Extent {
    Extent { address, bytes, key }
}
