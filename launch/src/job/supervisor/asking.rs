//! Waiting for the agents, while attending to what can happen at any time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::clock::Mark;
use super::crew::News;
use super::{Phase, Supervisor};
use crate::Error;
use crate::job::audience::Message;
use crate::job::launcher::Standing;
use crate::job::plan::Task;
use crate::job::protocol::{Answer, Order, Report, Serial};
use crate::job::{Notice, Progress};

pub(super) type Answers = BTreeMap<String, Answer>;

/// What has come of one order so far.
pub(super) struct Round {
    serial: Serial,
    limit: Option<Duration>,
    /// The transfer that its progress is shown as.
    pub transfer: String,
    pub progress: BTreeMap<(Serial, String), Progress>,
}

impl Round {
    pub fn new(serial: Serial, limit: Option<Duration>) -> Self {
        Self { serial, limit, transfer: String::new(), progress: BTreeMap::new() }
    }

    /// Goes on to another order, whose progress adds to this one's.
    pub fn follow(&mut self, serial: Serial) -> &mut Self {
        self.serial = serial;
        self
    }

    pub fn total(&self) -> Progress {
        self.progress.values().copied().sum()
    }
}

impl Supervisor<'_, '_> {
    /// Fails unless every agent carries out the order.
    pub(super) fn ask(&mut self, order: Order, limit: Option<Duration>) -> Result<Answers, Error> {
        let serial = self.crew.tell(order);
        self.gather(&mut Round::new(serial, limit))?
    }

    /// The outer error says that the wait was given up, and the inner one that a node has failed.
    pub(super) fn gather(&mut self, round: &mut Round) -> Result<Result<Answers, Error>, Error> {
        let mut awaited: BTreeSet<_> = self.crew.present.clone();
        let (mut answers, mut failure) = (Answers::new(), None);
        let due = round.limit.map(|limit| Instant::now() + limit);
        while let Some(first) = awaited.first() {
            let cutoff = self.clock.deadline(Mark::Work).filter(|_| self.phase != Phase::Ending);
            if cutoff.is_some_and(|it| self.phase == Phase::Starting || it <= Instant::now()) {
                return Err(Error::Job("the job is being ended, and there is no more time".into()));
            }
            if let Some(limit) = round.limit.filter(|_| due <= Some(Instant::now())) {
                let cause = format!("no answer after {limit:?}.{}", self.crew.last_words(first));
                return Err(Error::Node { node: Vec::from_iter(awaited).join(","), cause });
            }
            match self.listen(due.into_iter().chain(cutoff).min())? {
                Some(News::Report(node, Report::Answer(serial, outcome)))
                    if serial == round.serial =>
                {
                    awaited.remove(&node);
                    match outcome {
                        Ok(answer) => _ = answers.insert(node, answer),
                        Err(cause) if self.phase == Phase::Starting => {
                            return Err(Error::Node { node, cause });
                        }
                        Err(cause) => _ = failure.get_or_insert(Error::Node { node, cause }),
                    }
                }
                Some(News::Report(node, Report::Progress(serial, progress)))
                    if serial == round.serial =>
                {
                    round.progress.insert((serial, node), progress);
                    self.show_progress(round)?;
                }
                Some(News::Lost(nodes, cause)) => {
                    for node in nodes.into_iter().filter(|node| awaited.remove(node)) {
                        failure.get_or_insert(Error::Node { node, cause: cause.clone() });
                    }
                }
                Some(News::Signal(caught)) if self.interrupts(caught.signal) => {
                    return Err(Error::Interrupted(caught.signal));
                }
                _ => {}
            }
        }
        Ok(failure.map_or(Ok(answers), Err))
    }

    fn show_progress(&mut self, round: &Round) -> Result<(), Error> {
        let (transfer, progress) = (round.transfer.clone(), round.total());
        self.audience.send(Message::Notice(Notice::Progress { transfer, progress }));
        match self.phase == Phase::Starting && self.audience.has_left() {
            true => Err(Error::Job("\"job start\" was interrupted".into())),
            false => Ok(()),
        }
    }

    /// A stage-out goes on when its terminal closes, and while Slurm ends the job.
    fn interrupts(&self, signal: Signal) -> bool {
        match (self.phase, signal) {
            (Phase::Starting, SIGINT | SIGQUIT | SIGTERM | SIGHUP) => true,
            (Phase::Serving, SIGINT | SIGQUIT) => true,
            (Phase::Serving, SIGTERM) => !self.is_ended_by_scheduler(),
            _ => false,
        }
    }

    pub(super) fn is_ended_by_scheduler(&self) -> bool {
        self.crew.launcher.standing() == Some(Standing::Ending)
    }

    /// Waits for one event. Fails if that is the end of the storage.
    pub(super) fn listen(&mut self, until: Option<Instant>) -> Result<Option<News>, Error> {
        if self.clock.next_look.is_some_and(|look| look <= Instant::now()) {
            if self.clock.learn(self.crew.launcher.standing()) {
                self.crew.tell(Order::Reprieve);
            }
            return Ok(None);
        }
        match self.crew.next(until.into_iter().chain(self.clock.next_look).min()) {
            Some(News::Report(_, Report::Terminated)) => {
                if let Some(time) = self.clock.note_sigterm() {
                    self.crew.tell(Order::Hold(time));
                }
            }
            Some(News::Report(node, Report::Died(task, cause))) => {
                self.losses.insert((node.clone(), task));
                self.mourn(Error::Node { node, cause })?;
            }
            Some(News::Lost(nodes, cause)) => {
                for node in &nodes {
                    let tasks: Vec<Task> = self.plan.on(node).collect();
                    self.losses.extend(tasks.into_iter().map(|task| (node.clone(), task)));
                }
                self.deserted.extend(nodes.iter().cloned());
                self.mourn(Error::Node { node: nodes.join(","), cause: cause.clone() })?;
                return Ok(Some(News::Lost(nodes, cause)));
            }
            Some(News::Stop(caller)) => {
                self.audience.admit(caller);
                self.is_asked_to_stop = true;
            }
            other => return Ok(other),
        }
        Ok(None)
    }

    fn mourn(&mut self, loss: Error) -> Result<(), Error> {
        match self.phase {
            Phase::Starting => return Err(loss),
            Phase::Serving if self.plan.survives(&self.losses) && !self.crew.present.is_empty() => {
                self.audience.say(format!("the job goes on, though {loss}"));
            }
            Phase::Serving => {
                self.phase = Phase::Broken;
                return Err(Error::Job(format!("the job's file system has failed, since {loss}")));
            }
            Phase::Broken | Phase::Ending => {}
        }
        Ok(())
    }
}
