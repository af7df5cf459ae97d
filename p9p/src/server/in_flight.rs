//! The calls in progress on a connection, and flushing them.
//!
//! A flushed call is always answered, and then the flush is. 9P has the client honour that answer,
//! so it must be true: a call gives up, with `EINTR`, only where it has changed nothing.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;

use futures::channel::oneshot;
use futures::future::{Either, pending, select};
use penstock_runtime::{Signal, spawn};

use super::load::Admitted;
use crate::Errno;

/// The transport bounds how many there are.
#[derive(Default)]
pub struct InFlight {
    arrivals: Cell<u64>,
    by_arrival: RefCell<BTreeMap<u64, Call>>,
    one_ended: Signal,
    one_flushed: Signal,
}

struct Call {
    tag: u16,
    /// The old tag, if it is a flush.
    flushes: Option<u16>,
    is_flushed: bool,
}

/// One call's place among them, given up on drop.
pub struct Turn {
    calls: Rc<InFlight>,
    arrival: u64,
    admitted: Rc<Admitted>,
}

impl InFlight {
    pub fn begin(self: &Rc<Self>, tag: u16, admitted: Admitted) -> Turn {
        let arrival = self.arrivals.replace(self.arrivals.get() + 1);
        let call = Call { tag, flushes: None, is_flushed: false };
        self.by_arrival.borrow_mut().insert(arrival, call);
        Turn { calls: self.clone(), arrival, admitted: Rc::new(admitted) }
    }
}

impl Turn {
    /// Runs `work`, unless the call is flushed first: then it is dropped, and this is `EINTR`.
    pub async fn unless_flushed<T>(&self, work: impl Future<Output = T>) -> Result<T, Errno> {
        let is_flushed = || self.calls.by_arrival.borrow()[&self.arrival].is_flushed;
        match select(pin!(self.calls.one_flushed.until(is_flushed)), pin!(work)).await {
            Either::Left(_) => Err(Errno::EINTR),
            Either::Right((output, _)) => Ok(output),
        }
    }

    /// Starts work that runs to its end, whether or not its output is waited for. Until then the
    /// call counts towards the server's load.
    pub fn set_going<T: 'static, W: Future<Output = T> + 'static>(
        &self,
        work: W,
    ) -> impl Future<Output = T> + use<T, W> {
        let ((sender, output), admitted) = (oneshot::channel(), self.admitted.clone());
        spawn(async move {
            let _ = sender.send(work.await);
            drop(admitted);
        })
        .detach();
        async {
            match output.await {
                Ok(output) => output,
                // Its scope has ended, and with it that of whoever waits.
                Err(_) => pending().await,
            }
        }
    }

    /// Flushes of one tag are answered in the order they came.
    pub(super) async fn flush(&self, old_tag: u16) {
        if let Some(call) = self.calls.by_arrival.borrow_mut().get_mut(&self.arrival) {
            call.flushes = Some(old_tag);
        }
        self.flush_earlier(|call| call.tag == old_tag || call.flushes == Some(old_tag)).await;
    }

    pub(super) async fn flush_all(&self) {
        self.flush_earlier(|_| true).await;
    }

    /// Waiting only for earlier calls rules out two that wait for each other.
    async fn flush_earlier(&self, matters: impl Fn(&Call) -> bool) {
        let calls = &self.calls.by_arrival;
        for (_, call) in calls.borrow_mut().range_mut(..self.arrival) {
            call.is_flushed |= matters(call);
        }
        self.calls.one_flushed.notify();
        let none_left = || !calls.borrow().range(..self.arrival).any(|(_, call)| matters(call));
        self.calls.one_ended.until(none_left).await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.calls.by_arrival.borrow_mut().remove(&self.arrival);
        self.calls.one_ended.notify();
    }
}
