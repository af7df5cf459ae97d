//! The ranks of an MPI job: their meetings, their clock, and how they stop together.
//!
//! Every meeting opens with the same vote on whether any rank has failed. A rank that fails just
//! returns its error, up to [`Job::conclude`], and votes there. That vote pairs with whichever
//! meeting the others reach next, so nobody waits for a rank that has left.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::environment::Universe;
use mpi::request::{Request, Scope, StaticScope};
use mpi::topology::{Color, SimpleCommunicator};
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Root, Source};
use rustix::time::{ClockId, clock_gettime};

/// How long a failed rank waits for busy or stuck ones before it has MPI kill the job.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(1);
/// Ranks that failed at one moment run out of patience this far apart, in turns of `STAGGER_RANKS`.
const STAGGER: Duration = Duration::from_millis(20);
const STAGGER_RANKS: u32 = 100;

const LEADER: u32 = 0;
const NOBODY: u32 = u32::MAX;

/// A failure that every rank of the job knows of.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Stopped(pub String);

pub struct Job {
    ranks: SimpleCommunicator,
    /// Indexed by rank.
    hosts: Vec<String>,
    /// This node's clock at a moment that all nodes share.
    epoch_s: f64,
}

impl Job {
    /// Starts MPI, which ends when the first half of the result is dropped.
    pub fn join() -> Option<(Universe, Self)> {
        // The native client has threads of its own, which never call MPI.
        let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled)?;
        // Unwinding would wait in MPI_Finalize for ranks that wait for this one.
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report_panic(panic);
            std::process::abort();
        }));
        let job = Self::new(universe.world());
        Some((universe, job))
    }

    fn new(ranks: SimpleCommunicator) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        ranks.barrier();
        let clocks = exchange(&ranks, &(host.clone(), monotonic_s()));
        let neighbours = clocks.iter().filter(|(other, _)| *other == host);
        let epoch_s = neighbours.map(|&(_, now_s)| now_s).fold(f64::INFINITY, f64::min);
        Self { ranks, hosts: clocks.into_iter().map(|(host, _)| host).collect(), epoch_s }
    }

    /// A job of the first `tasks` ranks, or `None` on the others.
    pub fn first(&self, tasks: u32) -> Result<Option<Self>> {
        self.barrier()?;
        let color = if self.rank() < tasks { Color::with_value(0) } else { Color::undefined() };
        Ok(self.ranks.split_by_color(color).map(Self::new))
    }

    pub fn rank(&self) -> u32 {
        self.ranks.rank() as u32
    }

    pub fn is_leader(&self) -> bool {
        self.rank() == LEADER
    }

    pub fn tasks(&self) -> u32 {
        self.hosts.len() as u32
    }

    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    pub fn nodes(&self) -> usize {
        self.hosts.iter().collect::<BTreeSet<_>>().len()
    }

    pub fn tasks_on_first_node(&self) -> usize {
        self.hosts.iter().filter(|&host| *host == self.hosts[0]).count()
    }

    /// The rank `steps` after this one, round the ring.
    pub fn rank_after(&self, steps: u64) -> u32 {
        let tasks = u64::from(self.tasks());
        ((u64::from(self.rank()) + steps % tasks) % tasks) as u32
    }

    /// Seconds on a clock that can be compared between ranks.
    pub fn now_s(&self) -> f64 {
        monotonic_s() - self.epoch_s
    }

    pub fn barrier(&self) -> Result<()> {
        self.vote(None)
    }

    /// Every rank's value, in the order of ranks.
    pub fn gather<T: BorshSerialize + BorshDeserialize>(&self, value: &T) -> Result<Vec<T>> {
        self.barrier()?;
        Ok(exchange(&self.ranks, value))
    }

    /// Runs `work` on the leader alone, and gives every rank its result.
    pub fn lead<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T>
    where
        T: BorshSerialize + BorshDeserialize,
    {
        self.barrier()?;
        let result = self.is_leader().then(|| work().map_err(|error| format!("{error:#}")));
        Ok(self.broadcast(LEADER, result).map_err(Stopped)?)
    }

    /// Ends a piece of work. If it failed on any rank, all return the lowest such rank's error.
    pub fn conclude(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => self.barrier(),
            Err(error) if error.is::<Stopped>() => Err(error),
            Err(error) => {
                let host = &self.hosts[self.rank() as usize];
                self.vote(Some(format!("rank {} on {host}: {error:#}", self.rank())))
            }
        }
    }

    fn vote(&self, failure: Option<String>) -> Result<()> {
        let mine = if failure.is_some() { self.rank() } else { NOBODY };
        let mut lowest = NOBODY;
        mpi::request::scope(|scope| {
            let minimum = SystemOperation::min();
            let vote = self.ranks.immediate_all_reduce_into(scope, &mine, &mut lowest, minimum);
            match &failure {
                None => vote.wait_without_status(),
                Some(message) => self.wait_or_abort(vote, message),
            }
        });
        match lowest {
            NOBODY => Ok(()),
            failed => Err(Stopped(self.broadcast(failed, failure)).into()),
        }
    }

    fn wait_or_abort<'a, S: Scope<'a>>(&self, mut vote: Request<'a, u32, S>, message: &str) {
        let deadline = Instant::now() + GRACE + STAGGER * (self.rank() % STAGGER_RANKS);
        while let Err(pending) = vote.test() {
            vote = pending;
            // The only messages sent from rank to rank say "I am reporting; keep quiet".
            if Instant::now() > deadline && self.ranks.any_process().immediate_probe().is_none() {
                let others = (0..self.ranks.size()).filter(|&rank| rank != self.ranks.rank());
                let _never_completed: Vec<_> = others
                    .map(|rank| self.ranks.process_at_rank(rank).immediate_send(StaticScope, &0u8))
                    .collect();
                eprintln!("penstock-ior: {}", penstock_cluster::shown::message(message));
                self.ranks.abort(crate::EXIT_FAILED.into());
            }
            std::thread::sleep(POLL);
        }
    }

    /// Gives every rank the value that `sender` must hold.
    fn broadcast<T: BorshSerialize + BorshDeserialize>(&self, sender: u32, value: Option<T>) -> T {
        let sender = self.ranks.process_at_rank(sender as i32);
        let mut bytes = value.as_ref().map(encode).unwrap_or_default();
        let mut length = bytes.len();
        sender.broadcast_into(&mut length);
        bytes.resize(length, 0);
        sender.broadcast_into(&mut bytes[..]);
        decode(&mut &bytes[..])
    }
}

fn exchange<T: BorshSerialize + BorshDeserialize>(ranks: &SimpleCommunicator, value: &T) -> Vec<T> {
    let mine = encode(value);
    let mut lengths = vec![0; ranks.size() as usize];
    ranks.all_gather_into(&(mine.len() as i32), &mut lengths[..]);
    let mut total = 0;
    let mut starts = Vec::new();
    for length in &lengths {
        starts.push(total);
        total += length;
    }
    let mut all = vec![0u8; total as usize];
    ranks
        .all_gather_varcount_into(&mine[..], &mut PartitionMut::new(&mut all[..], lengths, starts));
    let mut rest = &all[..];
    (0..ranks.size()).map(|_| decode(&mut rest)).collect()
}

fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("ranks exchange only finite numbers and short lists")
}

fn decode<T: BorshDeserialize>(bytes: &mut &[u8]) -> T {
    T::deserialize(bytes).expect("every rank runs the same build")
}

fn monotonic_s() -> f64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as f64 + now.tv_nsec as f64 / 1e9
}
