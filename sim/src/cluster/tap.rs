//! Listening in on an OSD's calls and its drive.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use penstock_auth::Roll;
use penstock_cluster::protocol::Request;
use penstock_runtime::disk::{Disk, DiskFuture, SimulatedDisk};
use penstock_runtime::{Buffer, Instant, Signal, true_now};
use penstock_transport::{
    Admission, Call, Channel, Endpoint, Error, Listener, Message, Network, Reach, Route, Service,
};

use super::Cluster;

/// The calls that OSDs make about objects. Below are the monitors', and above are heartbeats.
const OBJECT_KINDS: std::ops::Range<u8> = 192..240;

/// What an OSD boots with, or `None` until it has tried. Without it, a map in which the OSD is up
/// might still be speaking of an earlier process.
pub type Nonce = Rc<Cell<Option<u64>>>;

#[derive(Default)]
pub struct Steps {
    count: Cell<u64>,
    latest: Cell<Option<Instant>>,
    taken: Signal,
}

impl Steps {
    fn take(&self) {
        if self.latest.replace(Some(true_now())) != Some(true_now()) {
            self.count.update(|count| count + 1);
            self.taken.notify();
        }
    }

    async fn around<T>(self: Rc<Self>, work: impl Future<Output = T>) -> T {
        self.take();
        let output = work.await;
        self.take();
        output
    }
}

impl Cluster {
    /// Waits for so many steps, and returns at the very instant of the last. A step is an instant at
    /// which any OSD begins or ends a write, a flush, or a call to another about objects.
    pub async fn after_steps(&self, count: u64) {
        let steps = &self.0.steps;
        let goal = steps.count.get() + count;
        steps.taken.until(|| steps.count.get() >= goal).await;
    }
}

#[derive(Clone)]
pub struct Tap {
    pub nonce: Nonce,
    pub steps: Rc<Steps>,
}

pub struct Tapped<T: ?Sized>(pub Rc<T>, pub Tap);

impl Network for Tapped<dyn Network> {
    fn connect(&self, peer: Endpoint) -> LocalBoxFuture<'static, Result<Rc<dyn Channel>, Error>> {
        let (connecting, tap) = (self.0.connect(peer), self.1.clone());
        Box::pin(async { Ok(Rc::new(Tapped(connecting.await?, tap)) as _) })
    }

    fn listen(
        &self,
        address: Endpoint,
        admission: Admission,
        service: Rc<dyn Service>,
    ) -> Result<Listener, Error> {
        self.0.listen(address, admission, service)
    }

    fn heed(&self, roll: Roll) {
        self.0.heed(roll);
    }
}

impl Channel for Tapped<dyn Channel> {
    fn call(&self, call: Call) -> LocalBoxFuture<'_, Result<Message, Error>> {
        let Tap { nonce: heard, steps } = &self.1;
        if OBJECT_KINDS.contains(&call.message.kind()) {
            return Box::pin(steps.clone().around(self.0.call(call)));
        }
        if heard.get().is_none()
            && let Ok(Request::Boot { nonce, .. }) = call.message.decode()
        {
            heard.set(Some(nonce));
        }
        self.0.call(call)
    }

    fn close(&self) {
        self.0.close();
    }

    fn is_open(&self) -> bool {
        self.0.is_open()
    }

    fn closed(&self) -> LocalBoxFuture<'_, ()> {
        self.0.closed()
    }

    fn allow(&self, reach: Reach) {
        self.0.allow(reach);
    }

    fn route(&self) -> Route {
        self.0.route()
    }
}

impl Disk for Tapped<SimulatedDisk> {
    fn bytes(&self) -> u64 {
        self.0.bytes()
    }

    fn read(&self, offset: u64, into: Buffer) -> DiskFuture<Buffer> {
        self.0.read(offset, into)
    }

    fn write(&self, offset: u64, segments: Vec<Bytes>) -> DiskFuture<()> {
        Box::pin(self.1.steps.clone().around(self.0.write(offset, segments)))
    }

    fn write_durably(&self, offset: u64, segments: Vec<Bytes>) -> DiskFuture<()> {
        Box::pin(self.1.steps.clone().around(self.0.write_durably(offset, segments)))
    }

    fn flush(&self) -> DiskFuture<()> {
        Box::pin(self.1.steps.clone().around(self.0.flush()))
    }
}
