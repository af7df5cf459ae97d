//! Frames waiting for the socket. Those queued in one turn leave in one system call.

use std::cell::RefCell;
use std::io;

use bytes::Bytes;
use penstock_runtime::socket::TcpStream;
use penstock_runtime::{Permit, Signal};

use super::frame;
use crate::fair::Pace;
use crate::{Message, STALL_LIMIT};

/// Bounded by the calls in flight on the connection.
#[derive(Default)]
pub struct Outbox {
    pub pace: Pace,
    segments: RefCell<Vec<Bytes>>,
    /// Kept until their frames have left, so that a peer that does not read stops being served.
    permits: RefCell<Vec<Permit>>,
    filled: Signal,
}

impl Outbox {
    pub fn push(&self, tag: u16, message: Message, permit: Option<Permit>) {
        self.pace.expect(frame::encode(tag, message, &mut self.segments.borrow_mut()));
        self.permits.borrow_mut().extend(permit);
        self.filled.notify();
    }

    pub fn clear(&self) {
        self.segments.take();
    }

    /// Sends until the connection fails.
    pub async fn drain(&self, stream: &TcpStream) -> io::Result<()> {
        loop {
            self.filled.until(|| !self.segments.borrow().is_empty()).await;
            let _permits = self.permits.take();
            let progress = |bytes| self.pace.advance(bytes);
            stream.send_reporting(self.segments.take(), STALL_LIMIT, progress).await?;
        }
    }
}
