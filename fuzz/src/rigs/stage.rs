//! A simulated cluster of real daemons, which plays many inputs since it is slow to boot.

use std::rc::Rc;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures::future::LocalBoxFuture;
use penstock_runtime::{timeout, true_now};
use penstock_sim::{Cluster, Node, Shape, simulate};
use penstock_transport::{Call, Channel, Endpoint, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Message};

use crate::Outcome;

/// In virtual time. A daemon that leaves a call unanswered for longer hangs.
const PATIENCE: Duration = Duration::from_secs(60);
/// A cluster this old takes no further input, and so ends within the simulator's hour.
const OLD_AGE: Duration = Duration::from_secs(15 * 60);
const STACK_BYTES: usize = 32 << 20;

/// It is given the number of inputs that the cluster has played before this one.
type Play = for<'a> fn(&'a Cluster, u64, &'a [u8]) -> LocalBoxFuture<'a, Outcome>;

pub struct Stage {
    shape: fn() -> Shape,
    inputs_per_cluster: u64,
    play: Play,
    running: Mutex<Option<Running>>,
}

/// A simulation cannot return before its end, so it has a thread in which to wait for inputs.
struct Running {
    inputs: Sender<Vec<u8>>,
    /// Each with whether it is the cluster's last.
    outcomes: Receiver<(Outcome, bool)>,
    thread: JoinHandle<()>,
}

impl Stage {
    pub const fn new(shape: fn() -> Shape, inputs_per_cluster: u64, play: Play) -> Self {
        Self { shape, inputs_per_cluster, play, running: Mutex::new(None) }
    }

    pub fn run(&'static self, input: &[u8]) -> Outcome {
        let running = self.running.lock().unwrap().take().unwrap_or_else(|| self.boot());
        running.inputs.send(input.to_vec()).expect("the cluster has panicked");
        let (outcome, is_last) = running.outcomes.recv().expect("the cluster has panicked");
        if is_last {
            running.thread.join().expect("the cluster has panicked");
        } else {
            *self.running.lock().unwrap() = Some(running);
        }
        outcome
    }

    fn boot(&'static self) -> Running {
        let ((inputs, arrivals), (reports, outcomes)) = (channel::<Vec<u8>>(), channel());
        let scenario = async move |cluster: &Cluster| {
            for (serial, input) in (0..).zip(arrivals) {
                let outcome = (self.play)(cluster, serial, &input).await;
                let is_last =
                    serial + 1 == self.inputs_per_cluster || true_now().since_start() > OLD_AGE;
                reports.send((outcome, is_last)).expect("the target waits for it");
                if is_last {
                    break;
                }
            }
        };
        let thread = thread::Builder::new().stack_size(STACK_BYTES);
        let thread = thread.spawn(move || simulate(0, (self.shape)(), scenario));
        Running { inputs, outcomes, thread: thread.expect("there is room for a thread") }
    }
}

pub async fn connect(cluster: &Cluster, daemon: Endpoint) -> Rc<dyn Channel> {
    cluster.network(Node::Client(0)).connect(daemon).await.expect("the daemon listens")
}

pub fn message(head: &[u8]) -> Message {
    Message { head: head.to_vec().into(), payload: Default::default() }
}

/// Allows for any reply. An error means that the message cannot be sent, or ended the connection.
pub async fn call(channel: &dyn Channel, message: Message) -> Outcome<Message> {
    message.check()?;
    Ok(channel.call(Call { message, reply_bytes: MAX_HEAD_BYTES + MAX_PAYLOAD_BYTES }).await?)
}

pub async fn in_time<T>(work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.expect("the cluster hangs")
}

pub fn assert_all_running(cluster: &Cluster) {
    for daemon in cluster.daemons() {
        assert!(cluster.is_running(daemon), "{daemon} has stopped");
    }
}

/// Three OSDs, with a pool of each scheme.
pub fn with_every_scheme(shape: Shape) -> Shape {
    let tables = "[[pool]]\nname = 'coded'\nerasure = '2+1'\nstripe_unit = '4k'\ngroups = 16\n\
                  [[pool]]\nname = 'proar'\nreplicas = 3\nconsistency = 'proar'\ngroups = 16\n";
    Shape { tables: tables.into(), ..shape }
}
