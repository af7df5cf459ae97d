//! The process on each node that starts its daemons and its mount, and clears them away.

mod bare_point;
mod child;
mod copying;
mod links;
mod network;
mod premises;
mod readiness;
mod survey;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use self::bare_point::BarePoint;
use self::child::{Child, Nursery};
use self::copying::Copying;
use self::network::HeldPort;
use self::premises::Premises;
use super::brief::Brief;
use super::plan::{Plan, Role, Task};
use super::protocol::{self, Answer, Order, Report, Serial};
use super::rendezvous::Rendezvous;
use super::{Transfer, signals};
use crate::Error;

/// How long the supervisor has to answer a SIGTERM, which may have ended it too.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);
/// With no supervisor, the other nodes' daemons are going too, so a longer wait flushes no more.
const UNORDERED_FLUSH_LIMIT: Duration = Duration::from_secs(1);
/// How often it says that a copy goes on.
const BUSY_INTERVAL: Duration = Duration::from_secs(5);
const MAX_EVENTS: usize = 64;

enum Event {
    Order(Serial, Order),
    EndOfOrders,
    Signal(Signal),
    /// From a thread that waits for tasks to serve.
    Ready(Serial, Result<Answer, Error>),
    /// The tasks of this role have had their time to start.
    Overdue(Serial, Role, Duration),
    /// The source of a copy, with its links followed.
    SourceFound(Serial, Result<Option<PathBuf>, Error>),
    CopyEnded(Serial),
}

struct Agent {
    node: String,
    folder: Rendezvous,
    premises: Premises,
    nursery: Nursery,
    tasks: BTreeMap<Task, Child>,
    copy: Option<Copying>,
    port: Option<HeldPort>,
    /// When it clears the node of its own accord.
    deadline: Option<Instant>,
    events: SyncSender<Event>,
}

/// Obeys the orders on standard input until they end. Every failure is reported on standard output.
pub fn serve_node(folder: &Path, node: &str) -> Result<(), Error> {
    let (events, inbox) = sync_channel(MAX_EVENTS);
    let signalled = events.clone();
    signals::catch(move |caught| drop(signalled.send(Event::Signal(caught.signal))))?;
    let mut agent = match Agent::arrive(folder, node, events) {
        Ok(agent) => agent,
        Err(error) => {
            report(node, &Report::Answer(0, Err(error.to_string())));
            return Ok(());
        }
    };
    let survey = agent.survey();
    agent.answer(0, survey);
    let is_dismissed = agent.obey_all(&inbox);
    agent.leave(is_dismissed)
}

/// Clears what an agent that was killed has left on its node.
pub fn sweep_node(folder: &Path, node: &str) -> Result<(), Error> {
    let folder = Rendezvous::open(folder)?;
    let mut premises = Premises::new(folder.read()?, node);
    premises.is_keeping = folder.has::<Vec<Transfer>>().unwrap_or(true);
    premises.clear()
}

/// If nobody reads it, the end of the orders will say so.
fn report(node: &str, report: &Report) {
    let mut output = io::stdout().lock();
    let _ = report.pieces(node).iter().try_for_each(|piece| output.write_all(piece.as_bytes()));
}

impl Agent {
    fn arrive(path: &Path, node: &str, events: SyncSender<Event>) -> Result<Self, Error> {
        if !path.exists() {
            return Err(Error::Job(format!(
                "the rendezvous folder {} is not there, so it is not shared between the nodes; \
                 give --rendezvous a folder on a file system that all of them see",
                path.display()
            )));
        }
        let folder = Rendezvous::open(path)?;
        let brief: Brief = folder.read()?;
        let nursery = Nursery::new(&brief, &folder, node)?;
        folder.arrive(node)?;

        let ordered = events.clone();
        thread::spawn(move || {
            let orders = protocol::lines(io::stdin()).flat_map(|line| serde_json::from_str(&line));
            let events = orders.map(|(serial, order)| Event::Order(serial, order));
            events.chain([Event::EndOfOrders]).try_for_each(|event| ordered.send(event).ok())
        });
        Ok(Self {
            node: node.into(),
            folder,
            premises: Premises::new(brief, node),
            nursery,
            tasks: BTreeMap::new(),
            copy: None,
            port: None,
            deadline: None,
            events,
        })
    }

    fn survey(&mut self) -> Result<Answer, Error> {
        let has_data = self.premises.has_data();
        self.premises.make_stores()?;
        let port = self.port.insert(HeldPort::any().map_err(Error::doing("find a free port"))?);
        let facts = survey::take(&self.premises.brief, &self.node)?;
        Ok(Answer::Surveyed(protocol::Facts { port: port.number, has_data, ..facts }))
    }

    /// Says whether the supervisor has dismissed it.
    fn obey_all(&mut self, inbox: &Receiver<Event>) -> bool {
        loop {
            let left = self.deadline.map(|it| it.saturating_duration_since(Instant::now()));
            match inbox.recv_timeout(left.unwrap_or(Duration::MAX).min(BUSY_INTERVAL)) {
                Ok(Event::Order(_, Order::Quit)) => return true,
                Ok(Event::Order(serial, order)) => {
                    if let Some(outcome) = self.obey(serial, order).transpose() {
                        self.answer(serial, outcome);
                    }
                }
                Ok(Event::Ready(serial, outcome)) => self.answer(serial, outcome),
                Ok(Event::Overdue(serial, role, limit)) => {
                    let fate = format!("does not serve after {limit:?}");
                    let late = self.tasks.iter().filter(|(task, _)| task.role() == role);
                    let logs: Vec<_> =
                        late.map(|(_, it)| it.error(fate.clone()).to_string()).collect();
                    self.answer(serial, Err(Error::Job(logs.join("\n"))));
                }
                Ok(Event::SourceFound(serial, source)) => self.run_copy(serial, source),
                Ok(Event::CopyEnded(serial)) => self.end_copy(serial),
                Ok(Event::Signal(Signal::SIGCHLD)) => self.reap(),
                Ok(Event::Signal(Signal::SIGTERM)) => {
                    self.deadline.get_or_insert(Instant::now() + ANSWER_LIMIT);
                    report(&self.node, &Report::Terminated);
                }
                Ok(Event::Signal(_)) => {}
                Err(RecvTimeoutError::Timeout) if left.is_none_or(|it| it > BUSY_INTERVAL) => {
                    if self.copy.is_some() {
                        report(&self.node, &Report::Busy);
                    }
                }
                Ok(Event::EndOfOrders) | Err(_) => return false,
            }
        }
    }

    /// Returns `None` if the answer comes later.
    fn obey(&mut self, serial: Serial, order: Order) -> Result<Option<Answer>, Error> {
        match order {
            Order::Start { role, epoch, limit } => return self.start(serial, role, epoch, limit),
            Order::MountForStaging { nodes, limit } if nodes.contains(&self.node) => {
                self.premises.make_staging_point()?;
                return self.spawn(serial, &[Task::StagingMount], 0, limit);
            }
            Order::Copy { transfer, nodes } => {
                if let Some(part) = nodes.iter().position(|node| *node == self.node) {
                    let part = format!("--part={part}/{}", nodes.len());
                    let part = (!transfer.is_for_each_node()).then_some(part.as_str());
                    // The original is about to go, so a like size and time are not proof enough.
                    let checksum = transfer.is_outward().then_some("--checksum");
                    return self.copy(
                        serial,
                        &transfer,
                        &Vec::from_iter(part.into_iter().chain(checksum)),
                    );
                }
            }
            Order::FinishCopy { transfer, node } if node == self.node => {
                return self.copy(serial, &transfer, &["--finish"]);
            }
            Order::Keep => self.premises.keep()?,
            Order::Discard => self.premises.discard()?,
            Order::Unmount { flush_limit } => self.unmount(flush_limit)?,
            Order::Hold(time) => self.deadline = Some(Instant::now() + time),
            Order::Reprieve => self.deadline = None,
            Order::MountForStaging { .. } | Order::FinishCopy { .. } | Order::Quit => {}
        }
        Ok(Some(Answer::Done))
    }

    fn start(
        &mut self,
        serial: Serial,
        role: Role,
        epoch: u64,
        limit: Duration,
    ) -> Result<Option<Answer>, Error> {
        let plan: Plan = self.folder.read()?;
        let tasks: Vec<_> = plan.on(&self.node).filter(|task| task.role() == role).collect();
        if role != Role::Mount && self.premises.brief.is_resumed && !self.premises.has_data() {
            return Ok(Some(Answer::Done));
        }
        if role == Role::Mount {
            self.premises.make_link()?;
        }
        if tasks.is_empty() {
            return Ok(Some(Answer::Done));
        }
        if role == Role::Mount {
            self.premises.make_mount_point()?;
        }
        self.spawn(serial, &tasks, epoch, limit)
    }

    /// The tasks have one role. The answer comes once they serve.
    fn spawn(
        &mut self,
        serial: Serial,
        tasks: &[Task],
        epoch: u64,
        limit: Duration,
    ) -> Result<Option<Answer>, Error> {
        let (role, mut started) = (tasks[0].role(), Vec::new());
        for &task in tasks {
            let child = self.nursery.start(task)?;
            started.push((task, child.pid()));
            self.tasks.insert(task, child);
        }
        let (brief, node, events) =
            (self.premises.brief.clone(), self.node.clone(), self.events.clone());
        thread::spawn(move || {
            let event = match readiness::wait(&started, epoch, limit, &brief, &node).transpose() {
                Some(outcome) => Event::Ready(serial, outcome),
                None => Event::Overdue(serial, role, limit),
            };
            events.send(event).ok()
        });
        Ok(None)
    }

    fn reap(&mut self) {
        self.tasks.retain(|&task, child| {
            let Some(death) = child.death() else { return true };
            if task == Task::Mount {
                self.premises.bare_point.iter().for_each(BarePoint::seal_if_uncovered);
            }
            report(&self.node, &Report::Died(task, death.to_string()));
            false
        });
    }

    fn unmount(&mut self, flush_limit: Duration) -> Result<(), Error> {
        // A process that waits for a mount may not end before the mount does.
        let mut copy = self.copy.take();
        copy.iter_mut().for_each(Copying::kill);
        self.premises.bare_point.iter().for_each(BarePoint::seal);
        let mounts = self.tasks.extract_if(.., |task, _| task.role() == Role::Mount);
        let stopped = mounts.map(|(_, mount)| mount.stop(flush_limit)).last().unwrap_or(Ok(()));
        stopped.and(self.premises.bare_point.as_mut().map_or(Ok(()), BarePoint::check))
    }

    fn answer(&self, serial: Serial, outcome: Result<Answer, Error>) {
        report(&self.node, &Report::Answer(serial, outcome.map_err(|error| error.to_string())));
    }

    fn leave(mut self, is_dismissed: bool) -> Result<(), Error> {
        let _ = self.unmount(UNORDERED_FLUSH_LIMIT);
        while let Some((task, child)) = self.tasks.pop_last() {
            // Any other daemon has made durable all that it has acknowledged, and is just killed.
            if let Task::DatasetProxy(_) = task {
                let _ = child.stop(child::HAND_BACK_LIMIT);
            }
        }
        let cleared = self.premises.clear();
        if self.folder.leave(&self.node) && !is_dismissed && !self.premises.is_keeping {
            self.folder.remove()?;
        }
        cleared?;
        // The exit status is how a supervisor that is still there hears of it.
        is_dismissed.then_some(()).ok_or(Error::Job("the agent has lost its supervisor".into()))
    }
}
