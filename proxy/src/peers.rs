//! The calls that the districts of a file system make to one another, from both ends. The checker
//! makes them too.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use futures::future::LocalBoxFuture;
use penstock_client::Objects;
use penstock_client::files::Line;
use penstock_p9p::{Attributes, District, Errno, FilesystemId, Inode, Storage};
use penstock_runtime::{Semaphore, sleep};
use penstock_transport::{
    Call, Error, Message, Peer as Caller, Request, SEAL_BYTES, SMALL_HEAD_BYTES, Service, Session,
};

use crate::check::{Mode, Suspicion};
use crate::database::{Errand, Key, Outcome, Pair, decode};
use crate::namespace::Namespace;

pub const KIND: u8 = penstock_cluster::permit::PROXY_PEER_KIND;
/// A `Stat` may wait for `Peek`s, so each kind has a limit of its own.
const STATS_AT_ONCE: usize = 64;
const PEEKS_AT_ONCE: usize = 32;
const RESEND_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, BorshSerialize, BorshDeserialize)]
enum Question {
    Errand(Errand),
    Stat(Inode),
    Examine(Suspicion, Mode),
}

impl Question {
    fn reply_bytes(&self) -> usize {
        match self {
            Self::Errand(errand) => errand.outcome_bytes(),
            _ => 0,
        }
    }
}

/// The calling end. A connection is made when it is first needed.
pub struct Peers {
    objects: Objects,
    filesystem: FilesystemId,
    peers: RefCell<BTreeMap<District, Rc<Peer>>>,
}

struct Peer {
    line: Line<()>,
    stats: Semaphore,
    peeks: Semaphore,
}

impl Peers {
    pub fn new(objects: Objects, filesystem: FilesystemId) -> Self {
        Self { objects, filesystem, peers: RefCell::default() }
    }

    /// It waits for the district to have a proxy. `EAGAIN` if that is lost before it has answered.
    pub async fn run_errand(&self, district: District, errand: Errand) -> Result<Outcome, Errno> {
        self.peer(district).ask(Question::Errand(errand)).await
    }

    /// Reads one key, and locks nothing.
    pub async fn peek<T: BorshDeserialize>(&self, key: &Key) -> Result<Option<T>, Errno> {
        let (mut pairs, _) = self.scan(key.alone()).await?;
        pairs.pop().map(|(_, value)| decode(key, &value)).transpose()
    }

    /// The first pairs of a range within one table, and the key to go on from.
    pub async fn scan(&self, keys: Range<Key>) -> Result<(Vec<Pair>, Key), Errno> {
        let peer = self.peer(keys.start.district);
        let _turn = peer.peeks.acquire(1).await;
        match peer.insist(Question::Errand(Errand::Peek { keys })).await? {
            Outcome::Page { pairs, end } => Ok((pairs, end)),
            _ => Err(Errno::EPROTO),
        }
    }

    pub async fn dirty_tables(&self, district: District) -> Result<BTreeSet<u64>, Errno> {
        match self.peer(district).insist(Question::Errand(Errand::ListDirtyTables)).await? {
            Outcome::Tables(tables) => Ok(tables),
            _ => Err(Errno::EPROTO),
        }
    }

    /// Whether the fault is there.
    pub async fn examine(&self, suspicion: Suspicion, mode: Mode) -> Result<bool, Errno> {
        self.peer(District::FIRST).insist(Question::Examine(suspicion, mode)).await
    }

    pub async fn stat(&self, inode: Inode) -> Result<Attributes, Errno> {
        let peer = self.peer(inode.home());
        let _turn = peer.stats.acquire(1).await;
        peer.insist(Question::Stat(inode)).await
    }

    fn peer(&self, district: District) -> Rc<Peer> {
        let new = || Peer {
            line: Line::open(&self.objects, self.filesystem, district, async |_| Ok(())),
            stats: Semaphore::new(STATS_AT_ONCE),
            peeks: Semaphore::new(PEEKS_AT_ONCE),
        };
        self.peers.borrow_mut().entry(district).or_insert_with(|| Rc::new(new())).clone()
    }
}

impl Peer {
    async fn insist<T: BorshDeserialize>(&self, question: Question) -> Result<T, Errno> {
        loop {
            match self.ask(question.clone()).await {
                Err(Errno::EAGAIN) => sleep(RESEND_PAUSE).await,
                answer => return answer,
            }
        }
    }

    async fn ask<T: BorshDeserialize>(&self, question: Question) -> Result<T, Errno> {
        let reply_bytes = question.reply_bytes();
        let message = Message::encode(&(KIND, question)).map_err(|_| Errno::E2BIG)?;
        message.check().map_err(|_| Errno::E2BIG)?;
        let connection = self.line.connection().await?;
        let Ok(reply) = connection.channel.call(Call { message, reply_bytes }).await else {
            self.line.hang_up(&connection);
            return Err(Errno::EAGAIN);
        };
        reply.decode::<(u8, Result<T, Errno>)>().map_err(|_| Errno::EPROTO)?.1
    }
}

/// The serving end.
#[derive(Clone)]
pub struct Desk(pub Rc<Namespace>);

impl Service for Desk {
    fn accept(&self, _: Caller) -> Rc<dyn Session> {
        Rc::new(self.clone())
    }
}

impl Session for Desk {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        // Decoded at once, so that a call that waits for a lock holds no buffer.
        let question = request.message.decode::<(u8, Question)>();
        Box::pin(async move {
            let (Self(namespace), (_, question)) = (&*self, question?);
            let room_bytes = question.reply_bytes().max(SMALL_HEAD_BYTES - SEAL_BYTES);
            let message = match question {
                Question::Errand(errand) => reply(namespace.database.run_errand(errand).await),
                Question::Stat(inode) => reply(namespace.stat(inode).await),
                Question::Examine(suspicion, mode) => {
                    reply(namespace.examine(&suspicion, mode).await)
                }
            }?;
            // A longer one would end the connection, and the caller would ask again for ever.
            if message.head.len() > room_bytes {
                return reply(Err::<(), _>(Errno::EMSGSIZE));
            }
            Ok(message)
        })
    }
}

fn reply(answer: Result<impl BorshSerialize, Errno>) -> Result<Message, Error> {
    Message::encode(&(KIND + 1, answer))
}
