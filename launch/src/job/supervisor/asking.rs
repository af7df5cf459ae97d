//! Waiting for the agents, while attending to what can happen at any time.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::clock::Mark;
use super::crew::News;
use super::{Phase, Supervisor};
use crate::Error;
use crate::job::audience::Message;
use crate::job::launcher::{Inquiry, Standing, parse_standing};
use crate::job::protocol::{Answer, Order, Report, Serial};
use crate::job::{Notice, Progress};

pub(super) type Answers = BTreeMap<String, Answer>;

/// A wait that ends this much too late was suspended, and the agents with it.
const OVERSLEEP: Duration = Duration::from_secs(2);

/// What has come of one order so far.
pub(super) struct Round {
    serial: Serial,
    /// For a node to answer, or to say that it is busy.
    limit: Duration,
    /// The nodes that have carried it out.
    pub done: BTreeSet<String>,
    /// The transfer that its progress is shown as.
    pub transfer: String,
    pub progress: BTreeMap<(Serial, String), Progress>,
}

impl Round {
    pub fn new(serial: Serial, limit: Duration) -> Self {
        let (done, progress) = Default::default();
        Self { serial, limit, done, transfer: String::new(), progress }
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
    pub(super) fn ask(&mut self, order: Order, limit: Duration) -> Result<Answers, Error> {
        let serial = self.crew.tell(order);
        self.gather(&mut Round::new(serial, limit))?
    }

    /// The outer error says that the wait was given up, and the inner one that a node has failed.
    pub(super) fn gather(&mut self, round: &mut Round) -> Result<Result<Answers, Error>, Error> {
        let due = Instant::now() + round.limit;
        let mut awaited: BTreeMap<_, _> =
            self.crew.present.iter().map(|node| (node.clone(), due)).collect();
        let (mut answers, mut failure, mut has_had_sigterm) = (Answers::new(), None, false);
        while let Some(due) = awaited.values().copied().min() {
            let cutoff = self.clock.deadline(Mark::Work).filter(|_| self.phase != Phase::Ending);
            if cutoff.is_some_and(|it| self.phase == Phase::Starting || it <= Instant::now()) {
                return Err(Error::Job("the job is being ended, and there is no more time".into()));
            }
            if has_had_sigterm && (!self.crew.launcher.has_scheduler() || self.clock.goes_on()) {
                return Err(Error::Interrupted(SIGTERM));
            }
            let now = Instant::now();
            if now > due + OVERSLEEP {
                awaited.values_mut().for_each(|due| *due = now + round.limit);
                continue;
            }
            if now >= due {
                let silent = awaited.extract_if(.., |_, due| *due <= now).map(|(node, _)| node);
                failure.get_or_insert(self.give_up_on(silent.collect(), round.limit)?);
                continue;
            }
            let news = self.listen(Some(cutoff.map_or(due, |it| it.min(due))))?;
            if let Some(News::Report(node, Report::Busy)) = &news {
                awaited.entry(node.clone()).and_modify(|due| *due = Instant::now() + round.limit);
            }
            match news {
                Some(News::Report(node, Report::Answer(serial, outcome)))
                    if serial == round.serial =>
                {
                    awaited.remove(&node);
                    match outcome {
                        Ok(answer) => {
                            round.done.insert(node.clone());
                            answers.insert(node, answer);
                        }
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
                    for node in nodes.into_iter().filter(|node| awaited.remove(node).is_some()) {
                        failure.get_or_insert(Error::Node { node, cause: cause.clone() });
                    }
                }
                Some(News::Signal(caught)) if self.interrupts(caught.signal) => {
                    return Err(Error::Interrupted(caught.signal));
                }
                Some(News::Signal(caught)) => {
                    has_had_sigterm |= caught.signal == SIGTERM && self.phase == Phase::Serving;
                }
                _ => {}
            }
        }
        Ok(failure.map_or(Ok(answers), Err))
    }

    /// Counts silent nodes as lost, and returns that as a failure. They are not swept, since their
    /// agents may live.
    fn give_up_on(&mut self, nodes: Vec<String>, limit: Duration) -> Result<Error, Error> {
        let cause = format!("no answer after {limit:?}.{}", self.crew.last_words(&nodes[0]));
        let silence = || Error::Node { node: nodes.join(","), cause: cause.clone() };
        self.crew.present.retain(|node| !nodes.contains(node));
        self.count_lost(&nodes);
        self.mourn(silence()).map(|()| silence())
    }

    fn count_lost(&mut self, nodes: &[String]) {
        for node in nodes {
            self.losses.extend(self.plan.on(node).map(|task| (node.clone(), task)));
        }
    }

    fn show_progress(&mut self, round: &Round) -> Result<(), Error> {
        let (transfer, progress) = (round.transfer.clone(), round.total());
        self.audience.send(Message::Notice(Notice::Progress { transfer, progress }));
        match self.phase == Phase::Starting && self.audience.has_left() {
            true => Err(Error::Job("\"job start\" was interrupted".into())),
            false => Ok(()),
        }
    }

    /// A stage-out goes on when its terminal closes. What SIGTERM means, the scheduler must say.
    fn interrupts(&self, signal: Signal) -> bool {
        matches!(
            (self.phase, signal),
            (Phase::Starting, SIGINT | SIGQUIT | SIGTERM | SIGHUP)
                | (Phase::Serving, SIGINT | SIGQUIT)
        )
    }

    /// Asks the scheduler if that is due, and never waits for it. Says whether a look has ended.
    fn look(&mut self) -> bool {
        let is_due = self.clock.next_look.is_some_and(|look| look <= Instant::now());
        let standing = match self.crew.inquiry.as_mut().map(Inquiry::poll) {
            Some(Poll::Ready(answer)) => answer.as_deref().and_then(parse_standing),
            None if is_due => match self.crew.launcher.standing_question().map(Inquiry::start) {
                Some(Ok(inquiry)) => {
                    self.crew.inquiry = Some(inquiry);
                    return false;
                }
                Some(Err(_)) => None,
                // With no scheduler, every SIGTERM is final.
                None => Some(Standing::Ending),
            },
            Some(Poll::Pending) | None => return false,
        };
        self.crew.inquiry = None;
        if self.clock.learn(standing) {
            self.crew.tell(Order::Reprieve);
        }
        true
    }

    /// After a SIGTERM, the answer to an earlier question says nothing.
    fn doubt(&mut self) {
        self.crew.inquiry = None;
        self.clock.doubt();
    }

    /// Waits for one event. Fails if that is the end of the storage.
    pub(super) fn listen(&mut self, until: Option<Instant>) -> Result<Option<News>, Error> {
        if self.look() {
            return Ok(None);
        }
        let look = self.crew.inquiry.as_ref().map(|it| it.due).or(self.clock.next_look);
        match self.crew.next([until, look, self.clock.end_of_doubt()].into_iter().flatten().min()) {
            Some(News::Report(_, Report::Terminated)) => {
                if let Some(time) = self.clock.note_sigterm() {
                    self.crew.tell(Order::Hold(time));
                    self.doubt();
                }
            }
            Some(News::Signal(caught)) if caught.signal == SIGTERM => {
                self.doubt();
                return Ok(Some(News::Signal(caught)));
            }
            Some(News::Report(node, Report::Died(task, cause))) => {
                self.losses.insert((node.clone(), task));
                self.mourn(Error::Node { node, cause })?;
            }
            Some(News::Lost(nodes, cause)) => {
                self.count_lost(&nodes);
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
