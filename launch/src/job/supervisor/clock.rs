//! How long the job has left: until its time limit, or from a SIGTERM until the SIGKILL.

use std::time::{Duration, Instant};

use crate::job::launcher::Standing;

/// A time limit can be changed, and a job that is preempted is given a new one.
const LOOK_INTERVAL: Duration = Duration::from_secs(60);
/// After a look that has failed, while a SIGTERM waits for its answer and otherwise.
const RETRY_INTERVALS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));
/// Lets the other nodes' news of one SIGTERM come in, so that the scheduler is asked only once.
const GATHERING: Duration = Duration::from_millis(50);
const DEFAULT_MARGIN: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(1800));

/// Shares of the time from SIGTERM to SIGKILL, in tenths.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// A scheduler that has not answered is taken to be ending the job, if a stage-out is owed.
    Doubt = 3,
    /// The command must have ended, if a stage-out is to follow.
    Command = 4,
    /// All work stops.
    Work = 8,
    /// The agents clear their nodes unasked.
    Agents = 9,
}

#[derive(Default)]
pub(super) struct Clock {
    pub grace: Duration,
    margin: Option<Duration>,
    /// When the scheduler is to be asked.
    pub next_look: Option<Instant>,
    is_watching_limit: bool,
    /// When the stage-out must begin.
    due: Option<Instant>,
    sigterm: Option<Sigterm>,
    /// Whether a SIGTERM has come since the scheduler last answered.
    is_in_doubt: bool,
    is_running: bool,
}

#[derive(Clone, Copy)]
struct Sigterm {
    at: Instant,
    /// Until then it may be a mere warning.
    final_at: Instant,
}

impl Clock {
    pub fn watch_limit(&mut self, margin: Option<Duration>) {
        (self.is_watching_limit, self.margin, self.next_look) =
            (true, margin, Some(Instant::now()));
    }

    /// Returns how long the agents are to hold out, unless they have been told.
    pub fn note_sigterm(&mut self) -> Option<Duration> {
        if self.sigterm.is_some() {
            return None;
        }
        let at = Instant::now();
        let doubt = self.share(if self.is_watching_limit { Mark::Doubt } else { Mark::Work });
        self.sigterm = Some(Sigterm { at, final_at: at + doubt });
        Some(self.share(Mark::Agents))
    }

    /// Has the scheduler asked until it answers.
    pub fn doubt(&mut self) {
        (self.is_in_doubt, self.next_look) = (true, Some(Instant::now() + GATHERING));
    }

    /// Whether the scheduler has said, since the last SIGTERM, that the job goes on.
    pub fn goes_on(&self) -> bool {
        self.is_running && !self.is_in_doubt
    }

    /// When a SIGTERM that is still in doubt becomes final.
    pub fn end_of_doubt(&self) -> Option<Instant> {
        self.sigterm.map(|sigterm| sigterm.final_at).filter(|&at| at > Instant::now())
    }

    /// Takes in what the scheduler says. Returns whether a SIGTERM has proved to be a warning.
    pub fn learn(&mut self, standing: Option<Standing>) -> bool {
        let now = Instant::now();
        let is_reprieved = match standing {
            Some(Standing::Running { time_left }) => {
                if self.is_watching_limit {
                    self.due = time_left.map(|left| now + left.saturating_sub(self.margin(left)));
                }
                self.sigterm.take().is_some()
            }
            Some(Standing::Ending) => {
                self.sigterm.iter_mut().for_each(|sigterm| sigterm.final_at = sigterm.at);
                false
            }
            None => false,
        };
        self.is_running = matches!(standing, Some(Standing::Running { .. }));
        self.is_in_doubt &= standing.is_none();
        let interval = match standing {
            Some(_) => LOOK_INTERVAL,
            None if self.is_in_doubt => RETRY_INTERVALS.0,
            None => RETRY_INTERVALS.1,
        };
        let again = [Some(now + interval), self.due.filter(|&due| due > now)];
        let is_wanted = self.is_watching_limit || self.is_in_doubt;
        self.next_look = again.into_iter().flatten().min().filter(|_| is_wanted);
        is_reprieved
    }

    /// By default a tenth of the time that was left at the first look.
    fn margin(&mut self, left: Duration) -> Duration {
        let default = (left / 10).clamp(DEFAULT_MARGIN.0, DEFAULT_MARGIN.1).min(left / 2);
        *self.margin.get_or_insert(default)
    }

    /// Whether the stage-out is due, by a look that was taken since.
    pub fn is_limit_near(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now() && self.next_look != Some(due))
    }

    /// `None` unless the job is being ended.
    pub fn deadline(&self, mark: Mark) -> Option<Instant> {
        let sigterm = self.sigterm.filter(|sigterm| sigterm.final_at <= Instant::now());
        sigterm.map(|sigterm| sigterm.at + self.share(mark))
    }

    pub fn is_ending(&self) -> bool {
        self.deadline(Mark::Work).is_some()
    }

    pub fn share(&self, mark: Mark) -> Duration {
        self.grace * mark as u32 / 10
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn running(seconds: u64) -> Option<Standing> {
        Some(Standing::Running { time_left: Some(Duration::from_secs(seconds)) })
    }

    #[test]
    fn the_margin_is_fixed_at_the_first_look_and_the_limit_is_not() {
        let mut clock = Clock::default();
        clock.watch_limit(None);
        for (left_s, is_near) in [(3600, false), (400, false), (360, true), (7200, false)] {
            clock.learn(running(left_s));
            assert_eq!(clock.is_limit_near(), is_near, "{left_s}");
        }
    }

    #[test]
    fn a_sigterm_is_in_doubt_until_the_scheduler_answers_or_time_runs_out() {
        let hour = Duration::from_secs(3600);
        for (standing, grace, ends, asks_again) in [
            (running(60), hour, false, false),
            (Some(Standing::Ending), hour, true, false),
            (None, hour, false, true),
            (None, Duration::ZERO, true, true),
        ] {
            let mut clock = Clock { grace, ..Clock::default() };
            assert!(clock.note_sigterm().is_some() && clock.note_sigterm().is_none());
            clock.doubt();
            assert_eq!(clock.learn(standing), standing == running(60));
            assert_eq!((clock.is_ending(), clock.next_look.is_some()), (ends, asks_again));
        }
    }
}
