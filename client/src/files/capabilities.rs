//! What a file's proxy gave at each `open`, to be shown to the OSDs.

use std::cell::RefCell;
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use penstock_p9p::message::Renew;
use penstock_p9p::{Errno, OpenFlags};
use penstock_transport::wire::Text;

use super::link::Link;
use crate::objects::Capability;

/// The newest of one file, for each purpose. They are empty if the key needs none.
#[derive(Default)]
pub struct Capabilities {
    for_reading: RefCell<Text>,
    for_writing: RefCell<Text>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Either kind will do for asking about the objects, as opposed to reading them.
    Looking,
    Writing,
}

impl Capabilities {
    pub fn add(&self, flags: OpenFlags, capability: &Text) {
        for (serves, kept) in
            [(flags.reads(), &self.for_reading), (flags.writes(), &self.for_writing)]
        {
            if serves {
                kept.replace(capability.clone());
            }
        }
    }

    pub fn get(&self, purpose: Purpose) -> Text {
        self.place(purpose).borrow().clone()
    }

    fn place(&self, purpose: Purpose) -> &RefCell<Text> {
        let can_read = !self.for_reading.borrow().is_empty();
        if purpose == Purpose::Looking && can_read { &self.for_reading } else { &self.for_writing }
    }
}

/// One of them, as objects' operations use it.
pub struct Renewable {
    pub capabilities: Rc<Capabilities>,
    pub purpose: Purpose,
    pub link: Rc<Link>,
}

impl Capability for Renewable {
    fn current(&self) -> Vec<u8> {
        self.capabilities.get(self.purpose).0
    }

    fn renew(&self, expired: Vec<u8>) -> LocalBoxFuture<'_, Result<(), Errno>> {
        Box::pin(async move {
            let place = self.capabilities.place(self.purpose);
            if place.borrow().0 == expired {
                let renewing = self.link.call(Renew { capability: expired.into() });
                place.replace(renewing.await.map_err(|error| error.errno())?);
            }
            Ok(())
        })
    }
}
