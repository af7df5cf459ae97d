//! Where data servers ask their questions.

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use penstock_proxy::PEER_KIND;
use penstock_transport::{Error, Message, Peer, Request, Service, Session};

use super::Export;
use crate::locating::{Question, Reply};

pub(super) struct Desk(pub Rc<Export>);

impl Service for Desk {
    fn accept(&self, _: Peer) -> Rc<dyn Session> {
        self.0.clone()
    }
}

impl Session for Export {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        Box::pin(async move {
            let (_, question): (u8, Question) = request.message.decode()?;
            let located = self.run(move |catalog| match question {
                Question::Handle { handle, refused } => catalog.locate(handle, refused),
                Question::Path(path) => catalog.locate_path(&path),
            });
            let reply: Reply = (PEER_KIND, located.await);
            Message::encode(&reply)
        })
    }
}
