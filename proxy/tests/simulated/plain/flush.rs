//! `Tflush`: what it cancels, what it waits for, and the order of the answers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, join_all};
use penstock_p9p::message::{self, *};
use penstock_p9p::plain::*;
use penstock_p9p::*;
use penstock_runtime::{Task, sleep, spawn};
use penstock_transport::{self as transport, Channel, Message, Route, Service, Session};

use super::{Gateway, create, lock, names, policy, range, read};
use crate::cluster::{DATA, META, eventually, is_for_monitor, mutates, simulate};
use crate::user::refusal;

/// Leads straight to a server, so that tags and the order of answers can be seen.
struct Tap {
    session: Rc<dyn Session>,
    last_tag: Cell<u16>,
    answered: RefCell<Vec<u16>>,
}

impl Channel for Tap {
    fn call(&self, call: transport::Call) -> LocalBoxFuture<'_, Result<Message, transport::Error>> {
        self.last_tag.update(|tag| tag + 1);
        let tag = self.last_tag.get();
        let serving = self.session.clone().serve(transport::Request { tag, message: call.message });
        Box::pin(async move {
            let reply = serving.await;
            self.answered.borrow_mut().push(tag);
            reply
        })
    }

    fn close(&self) {}

    fn is_open(&self) -> bool {
        true
    }

    fn route(&self) -> Route {
        Route { fabric: transport::Fabric::Memory, fallback_reason: None }
    }
}

struct Tapped {
    client: Rc<Client<Qid>>,
    tap: Rc<Tap>,
    root: Fid,
}

/// A call that has had a moment to be answered.
struct Pending<T> {
    tag: u16,
    answer: Task<Result<T, Errno>>,
}

impl Tapped {
    async fn attach(gateway: &Gateway) -> Self {
        let session = gateway.server.accept(gateway.listener.endpoint().into());
        let tap = Rc::new(Tap { session, last_tag: Cell::new(0), answered: RefCell::default() });
        let client = Rc::new(Client::negotiate(tap.clone()).await.unwrap());
        Self { root: client.attach("", 0).await.unwrap().0, client, tap }
    }

    async fn begin<C: message::Call<Qid> + 'static>(&self, call: C) -> Pending<C::Answer> {
        let (client, tag) = (self.client.clone(), self.tap.last_tag.get() + 1);
        let answer = spawn(async move { client.call(call).await.map_err(refusal) });
        sleep(Duration::from_millis(200)).await;
        Pending { tag, answer }
    }

    /// The answer to a call that hangs until it is flushed, and no longer.
    async fn flushed<C: message::Call<Qid> + 'static>(&self, call: C) -> Result<C::Answer, Errno> {
        let call = self.begin(call).await;
        assert!(!call.answer.is_finished(), "the call did not wait");
        let flush = self.begin(Flush { old_tag: call.tag }).await;
        assert!(self.tap.answered.borrow().ends_with(&[call.tag, flush.tag]));
        assert_eq!(flush.answer.await, Ok(()));
        call.answer.await
    }
}

#[test]
fn calls_that_have_changed_nothing_are_cancelled_and_leave_no_trace() {
    simulate(1, async |cluster| {
        let gateway = Gateway::start(cluster, policy()).await;
        let session = Tapped::attach(&gateway).await;
        let Tapped { client, root, .. } = &session;
        let (root, file) = (*root, create(client, *root, "f").await);
        client.call(Write { fid: file, offset: 0, data: "data".into() }).await.unwrap();
        let unopened = client.walk(root, &[b"f"]).await.unwrap();

        cluster.valve.shut(|message| !is_for_monitor(message));
        let bystander = session.begin(GetAttr { fid: root, mask: BASIC_STATUS }).await;
        let walk = Walk { fid: root, new_fid: Fid(77), names: vec!["f".into()].into() };
        assert_eq!(session.flushed(walk).await, Err(Errno::EINTR));
        assert_eq!(
            session.flushed(Read { fid: file, offset: 0, bytes: 4 }).await,
            Err(Errno::EINTR)
        );
        let open = LOpen { fid: unopened, flags: OpenFlags::READ_ONLY };
        assert_eq!(session.flushed(open).await, Err(Errno::EINTR));
        cluster.valve.open();
        assert!(bystander.answer.await.is_ok());
        assert_eq!(client.clunk(Fid(77)).await, Err(Errno::EBADF.into()));

        cluster.crash_proxy(0).await;
        let make = MkDir { directory: root, name: "d".into(), mode: 0o755, gid: 0 };
        assert_eq!(session.flushed(make).await, Err(Errno::EINTR));
        let unlink = UnlinkAt { directory: root, name: "f".into(), flags: 0 };
        assert_eq!(session.flushed(unlink).await, Err(Errno::EINTR));
        cluster.start_proxy(0).await;
        assert_eq!(names(client, root).await, "..:4 .:4 f:8");
        assert_eq!(read(client, file).await, b"data");

        // The cancelled open does not keep the file.
        client.call(Remove { fid: file }).await.unwrap();
        eventually(async || cluster.data_objects().await == 0).await;
    });
}

#[test]
fn a_change_that_has_been_sent_is_answered_before_its_flushes_and_they_in_order() {
    simulate(2, async |cluster| {
        let gateway = Gateway::start(cluster, policy()).await;
        let session = Tapped::attach(&gateway).await;
        cluster.valve.shut(|message| mutates(META, message));
        let make = MkDir { directory: session.root, name: "d".into(), mode: 0o755, gid: 0 };
        let make = session.begin(make).await;
        let first = session.begin(Flush { old_tag: make.tag }).await;
        let second = session.begin(Flush { old_tag: make.tag }).await;
        let of_a_flush = session.begin(Flush { old_tag: second.tag }).await;
        assert_eq!(session.client.call(Flush { old_tag: 999 }).await, Ok(()));

        session.tap.answered.take();
        cluster.valve.open();
        let tags = [make.tag, first.tag, second.tag, of_a_flush.tag];
        assert_eq!(join_all([first, second, of_a_flush].map(|it| it.answer)).await, [Ok(()); 3]);
        assert!(make.answer.await.is_ok());
        assert_eq!(session.tap.answered.take(), tags);
    });
}

#[test]
fn a_flushed_write_is_answered_as_written_and_lands() {
    simulate(3, async |cluster| {
        let gateway = Gateway::start(cluster, policy()).await;
        let session = Tapped::attach(&gateway).await;
        let client = &session.client;
        let (fid, second) =
            (create(client, session.root, "f").await, create(client, session.root, "f").await);
        cluster.valve.shut(|message| mutates(DATA, message));
        assert_eq!(session.flushed(Write { fid, offset: 0, data: "late".into() }).await, Ok(4));
        assert_eq!(session.flushed(FSync { fid, data_only: 0 }).await, Err(Errno::EINTR));
        assert_eq!(session.flushed(Clunk { fid }).await, Err(Errno::EINTR));
        assert_eq!(client.call(Clunk { fid }).await, Err(Errno::EBADF.into()));
        assert_eq!(client.call(Clunk { fid: second }).await, Err(Errno::ETIMEDOUT.into()));

        cluster.valve.open();
        gateway.relay.all_closed().await;
        let elsewhere = cluster.connect::<Qid>().await;
        let fid = create(&elsewhere, elsewhere.attach("", 0).await.unwrap().0, "f").await;
        assert_eq!(read(&elsewhere, fid).await, b"late");
    });
}

#[test]
fn a_wait_for_a_lock_ends_with_the_lock_a_flush_a_version_or_the_gateways_patience() {
    simulate(4, async |cluster| {
        let gateway = Gateway::start(cluster, policy()).await;
        let (holder, waiter) = (Tapped::attach(&gateway).await, Tapped::attach(&gateway).await);
        let held = create(&holder.client, holder.root, "f").await;
        let fid = create(&waiter.client, waiter.root, "f").await;
        let wait = Lock { fid, kind: LockKind::Write, flags: LOCK_WAITS, range: range(0, 0) };
        assert_eq!(lock(&holder.client, held, LockKind::Read, 0, 1).await, LockStatus::Success);
        assert_eq!(waiter.flushed(wait.clone()).await, Err(Errno::EINTR));
        assert_eq!(waiter.client.call(wait.clone()).await, Ok(LockStatus::Blocked));
        let waiting = waiter.begin(wait.clone()).await;
        holder.client.clunk(held).await.unwrap();
        assert_eq!(waiting.answer.await, Ok(LockStatus::Success));

        let fid = create(&holder.client, holder.root, "f").await;
        let waiting = holder.begin(Lock { fid, ..wait }).await;
        let version = Version { message_bytes: 8192, version: Qid::VERSION.into() };
        holder.client.call(version).await.unwrap();
        assert_eq!(waiting.answer.await, Err(Errno::EINTR));
    });
}
