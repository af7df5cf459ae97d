//! A stream of bytes to a real listener on loopback, which must find just the frames that are in it.

use std::cell::RefCell;
use std::io::Write;
use std::net::TcpStream;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{LocalBoxFuture, ready};
use penstock_runtime::{Backend, Pool, Shard, ShardOptions, Signal};
use penstock_transport::{
    Admission, Error, FIRST_BULK_KIND, Listener, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Message,
    Network, Peer, Request, Service, Session, TcpNetwork,
};
use rustix::net::sockopt::set_socket_linger;

use crate::Outcome;
use crate::input::encode;
use crate::rigs::stage::{in_time, message};

/// It fits the sockets' buffers, so sending does not wait for the server.
const MAX_INPUT_BYTES: usize = 16 << 10;

/// A tag, and its message.
type Frame = (u16, Message);

pub fn seeds() -> Vec<Vec<u8>> {
    let plain = encode(&(11u32, 100u8, 1u16, *b"body"));
    let bulk = encode(&(22u32, FIRST_BULK_KIND, 2u16, 7u32, *b"body", *b"payload"));
    let long = encode(&(307u32, 118u8, 3u16, [1u8; 300]));
    vec![[&plain[..], &bulk].concat(), [long, bulk, plain].concat()]
}

pub fn run(input: &[u8]) -> Outcome {
    let input = &input[..input.len().min(MAX_INPUT_BYTES)];
    let (frames, is_broken) = frames_in(input);
    let Server { shard, listener, heard } = SERVER.with(|server| *server);
    let mut stream = TcpStream::connect(listener.endpoint()).unwrap();
    // Closing resets the connection, so that no port is left waiting.
    set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
    stream.write_all(input).unwrap();
    shard.block_on(in_time(async {
        let has_all = || heard.frames.borrow().as_ref().is_some_and(|it| it.len() >= frames.len());
        heard.changed.until(has_all).await;
        // The server must hang up on a broken frame by itself.
        let _open = Some(stream).filter(|_| is_broken);
        heard.changed.until(|| Rc::strong_count(heard) == 2).await;
    }));
    assert_eq!(heard.frames.take(), Some(frames));
    if is_broken { Err("a frame is broken".into()) } else { Ok(()) }
}

/// The whole frames, by `docs/transport.md`, and whether one that breaks its rules follows them.
fn frames_in(mut stream: &[u8]) -> (Vec<Frame>, bool) {
    let mut frames = Vec::new();
    while let Some(&kind) = stream.get(4)
        && let Some(prefix) = stream.get(..if kind < FIRST_BULK_KIND { 7 } else { 11 })
    {
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | byte as usize);
        let [size, tag, payload_bytes] = [&prefix[..4], &prefix[5..7], &prefix[7..]].map(number);
        let body_bytes = size.checked_sub(prefix.len() + payload_bytes);
        if body_bytes.is_none_or(|it| it >= MAX_HEAD_BYTES) || payload_bytes > MAX_PAYLOAD_BYTES {
            return (frames, true);
        }
        let Some((frame, rest)) = stream.split_at_checked(size) else { break };
        let (body, payload) = frame[prefix.len()..].split_at(size - prefix.len() - payload_bytes);
        let head = message(&[&[kind], body].concat());
        frames.push((tag as u16, head.with_payload(Bytes::copy_from_slice(payload))));
        stream = rest;
    }
    (frames, false)
}

struct Server {
    shard: Shard,
    listener: Listener,
    heard: Rc<Heard>,
}

thread_local! {
    /// It is leaked, since a shard cannot be dropped while its thread ends.
    static SERVER: &'static Server = {
        let options = ShardOptions { backend: Backend::Epoll, ..ShardOptions::default() };
        let (shard, heard) = (Shard::new(options).unwrap(), Rc::<Heard>::default());
        let network = TcpNetwork::new(Pool::new(16 << 20).unwrap());
        let (address, service) = (([127, 0, 0, 1], 0).into(), Rc::new(Ear(heard.clone())));
        let listener = shard.block_on(async { network.listen(address, Admission::default(), service) });
        Box::leak(Box::new(Server { shard, listener: listener.unwrap(), heard }))
    };
}

/// The server and its service hold it, and so does the session for as long as there is one.
#[derive(Default)]
struct Heard {
    /// `None` until the connection has been accepted.
    frames: RefCell<Option<Vec<Frame>>>,
    changed: Signal,
}

struct Ear(Rc<Heard>);

impl Service for Ear {
    fn accept(&self, _: Peer) -> Rc<dyn Session> {
        self.0.frames.replace(Some(Vec::new()));
        self.0.changed.notify();
        Rc::new(Ear(self.0.clone()))
    }
}

impl Session for Ear {
    fn serve(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Result<Message, Error>> {
        // A copy, so that the pool gets its buffer back.
        let payload = Bytes::from(request.message.payload.segments().concat());
        let frame = (request.tag, message(&request.message.head).with_payload(payload));
        self.0.frames.borrow_mut().get_or_insert_default().push(frame);
        self.0.changed.notify();
        Box::pin(ready(Ok(message(&[0]))))
    }
}

impl Drop for Ear {
    fn drop(&mut self) {
        self.0.changed.notify();
    }
}
