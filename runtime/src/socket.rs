//! TCP sockets on the shard's reactor.

use std::io::{self, ErrorKind};
use std::net::{self, Shutdown, SocketAddr};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

use crate::clock::timeout;
use crate::pool::Buffer;
use crate::reactor::{Call, Gather, Operation, readable, ready};

const BACKLOG: i32 = 4096;
/// A peer whose machine has vanished is dropped once data or probes go unanswered for this long.
const SILENCE_LIMIT_MS: u32 = 60_000;
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Memory that a socket may fill. Its bytes stay where they are when the value moves.
pub trait Sink: AsMut<[u8]> + sealed::Stable + 'static {}
impl Sink for Buffer {}
impl Sink for Vec<u8> {}

mod sealed {
    pub trait Stable {}
    impl Stable for super::Buffer {}
    impl Stable for Vec<u8> {}
}

pub struct TcpListener(net::TcpListener);

impl TcpListener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = open(address)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        rustix::net::bind(&socket, &address)?;
        rustix::net::listen(&socket, BACKLOG)?;
        Ok(Self(socket.into()))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        loop {
            match self.0.accept() {
                Ok((stream, peer)) => return Ok((TcpStream::adopt(stream)?, peer)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => readable(&self.0).await?,
                Err(error) => return Err(error),
            }
        }
    }
}

/// A connection. Clones share it, so that one task can send while another receives.
#[derive(Clone)]
pub struct TcpStream(Rc<net::TcpStream>);

impl TcpStream {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = open(address)?;
        match rustix::net::connect(&socket, &address) {
            Err(Errno::INPROGRESS) => ready(&socket, libc::POLLOUT).await?,
            other => other?,
        }
        sockopt::socket_error(&socket)??;
        // What is undelivered when the caller hangs up must not arrive once a partition has healed.
        sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
        Self::adopt(socket.into())
    }

    fn adopt(stream: net::TcpStream) -> io::Result<Self> {
        // io_uring waits by itself, and the epoll driver asks not to block on each call.
        stream.set_nonblocking(false)?;
        stream.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE)?;
        sockopt::set_tcp_user_timeout(&stream, SILENCE_LIMIT_MS)?;
        Ok(Self(Rc::new(stream)))
    }

    /// Receives at least one byte into `sink[range]`, and says how many. The stream's end is an error.
    pub async fn receive<S: Sink>(&self, sink: S, range: Range<usize>) -> io::Result<(S, usize)> {
        self.receive_with(sink, range, 0).await
    }

    /// Fills `sink[range]`.
    pub async fn fill<S: Sink>(&self, mut sink: S, mut range: Range<usize>) -> io::Result<S> {
        while !range.is_empty() {
            let (filled, count) = self.receive_with(sink, range.clone(), libc::MSG_WAITALL).await?;
            (sink, range.start) = (filled, range.start + count);
        }
        Ok(sink)
    }

    async fn receive_with<S: Sink>(
        &self,
        mut sink: S,
        range: Range<usize>,
        flags: i32,
    ) -> io::Result<(S, usize)> {
        let into = &mut sink.as_mut()[range];
        let call = Call::Receive {
            fd: self.0.as_raw_fd(),
            into: into.as_mut_ptr(),
            len: into.len(),
            flags,
        };
        // SAFETY: the operation owns the sink, whose bytes do not move, and the socket.
        let (result, (sink, _)) = unsafe { Operation::start(call, (sink, self.clone())) }.await;
        match result? {
            0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer closed the connection")),
            count => Ok((sink, count)),
        }
    }

    /// Sends all the segments, unless the peer takes nothing for `patience`.
    pub async fn send(&self, segments: Vec<Bytes>, patience: Duration) -> io::Result<()> {
        self.send_reporting(segments, patience, drop).await
    }

    /// Like [`send`](Self::send), and tells `progress` of the bytes that leave as they do.
    pub async fn send_reporting(
        &self,
        segments: Vec<Bytes>,
        patience: Duration,
        progress: impl Fn(usize),
    ) -> io::Result<()> {
        let mut gather = Gather::new(segments);
        while let Some(message) = gather.message() {
            let call = Call::Send { fd: self.0.as_raw_fd(), message };
            // SAFETY: the operation owns the boxed message, its segments and the socket.
            let sending = unsafe { Operation::start(call, (gather, self.clone())) };
            let (result, owned) =
                timeout(patience, sending).await.map_err(|_| ErrorKind::TimedOut)?;
            gather = owned.0;
            let count = result?;
            gather.advance(count);
            progress(count);
        }
        Ok(())
    }

    /// Ends the connection now, whoever else holds it.
    pub fn shut_down(&self) {
        // It fails only if the connection has ended already.
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

fn open(address: SocketAddr) -> io::Result<std::os::fd::OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(family, SocketType::STREAM, flags, None)?;
    // BBR's pacing holds a fast local link to a fraction of its rate. Reno is always allowed, and
    // accepted sockets inherit the choice.
    if sockopt::tcp_congestion(&socket).is_ok_and(|name| name.starts_with("bbr")) {
        let _ = sockopt::set_tcp_congestion(&socket, "cubic")
            .or_else(|_| sockopt::set_tcp_congestion(&socket, "reno"));
    }
    Ok(socket)
}
