//! How long the job has left: until its time limit, or from a SIGTERM until the SIGKILL.

use std::time::{Duration, Instant};

use crate::job::launcher::Standing;

/// A time limit can be changed, and a job that is preempted is given a new one.
const LOOK_INTERVAL: Duration = Duration::from_secs(60);
/// Lets the other nodes' news of one SIGTERM come in, so that the scheduler is asked only once.
const GATHERING: Duration = Duration::from_millis(50);
const DEFAULT_MARGIN: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(1800));

/// Shares of the time from SIGTERM to SIGKILL, in tenths.
#[derive(Clone, Copy)]
pub(super) enum Mark {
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
}

#[derive(Clone, Copy)]
struct Sigterm {
    at: Instant,
    /// Until the scheduler has been asked, it may be a mere warning.
    is_final: bool,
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
        (self.sigterm, self.next_look) =
            (Some(Sigterm { at, is_final: false }), Some(at + GATHERING));
        Some(self.share(Mark::Agents))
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
            Some(Standing::Ending) | None => {
                self.sigterm.iter_mut().for_each(|sigterm| sigterm.is_final = true);
                false
            }
        };
        let again = [Some(now + LOOK_INTERVAL), self.due.filter(|&due| due > now)];
        self.next_look = again.into_iter().flatten().min().filter(|_| self.is_watching_limit);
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
        self.sigterm.filter(|sigterm| sigterm.is_final).map(|sigterm| sigterm.at + self.share(mark))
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
    fn a_sigterm_ends_the_job_unless_the_scheduler_says_that_it_runs() {
        for (standing, ends) in [(running(60), false), (Some(Standing::Ending), true), (None, true)]
        {
            let mut clock = Clock::default();
            assert!(clock.note_sigterm().is_some() && clock.note_sigterm().is_none());
            assert_eq!((clock.learn(standing), clock.is_ending()), (!ends, ends));
        }
    }
}
