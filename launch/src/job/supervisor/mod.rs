//! The one process that leads a job's storage through its life.

mod application;
mod asking;
mod clock;
mod crew;
mod staging;
mod startup;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::SIGTERM;
use rustix::process::Signal;

use self::application::Application;
use self::clock::{Clock, Mark};
use self::crew::{Crew, News};
use super::audience::{Audience, Message};
use super::launcher::{Launcher, Needs, allocation_name};
use super::plan::{Losses, Plan};
use super::protocol::Order;
use super::rendezvous::Rendezvous;
use super::{Environment, Notice, Options, Source, Transfer, cores};
use crate::Error;
use crate::process::wait_until;

/// In the rendezvous folder: how to get the data that is kept.
pub(super) const RESCUE_FILE: &str = "README";
/// Commands that run their arguments on the job's nodes.
const RANK_LAUNCHERS: [&str; 3] = ["srun", "mpirun", "mpiexec"];
const FLUSH_LIMIT: Duration = Duration::from_secs(60);
/// For processes to go after SIGKILL.
const KILL_LIMIT: Duration = Duration::from_millis(500);
/// For an agent to do what needs no other node.
const AGENT_LIMIT: Duration = Duration::from_secs(20);
/// For the agents to end after a failed start, whose cause may be that one of them hangs.
const FAILED_START_LIMIT: Duration = Duration::from_secs(5);
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(20);

struct Supervisor<'a, 'b> {
    options: &'a Options,
    audience: &'a mut Audience<'b>,
    crew: Crew,
    folder: Rendezvous,
    clock: Clock,
    phase: Phase,
    plan: Plan,
    losses: Losses,
    /// The nodes that may need sweeping.
    deserted: Vec<String>,
    /// The stage-out. The scratch data is kept until it is empty.
    owed: Vec<Transfer>,
    needs: Needs,
    is_asked_to_stop: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Any failure ends the job.
    Starting,
    /// The job goes on for as long as its file system does.
    Serving,
    Broken,
    /// No failure holds up the end.
    Ending,
}

/// Runs `command` on the storage, and returns the exit status that a shell would give it. A failure
/// of the storage is told as a notice, and turns a status of 0 into 1.
pub fn run(options: &Options, command: &[OsString], show: &mut dyn FnMut(Notice)) -> u8 {
    let (mut audience, mut status) = (Audience::Here(show), 0);
    let outcome = supervise(options, &mut audience, |supervisor, environment| {
        supervisor.run_application(command, &environment, &mut status)
    });
    let Err(error) = outcome else { return status };
    audience.say(error.to_string());
    match error {
        Error::Interrupted(signal) => 128 + signal as u8,
        _ => status.max(1),
    }
}

/// Keeps the storage up until `job stop`, or the job's end.
pub(super) fn serve(options: &Options, audience: &mut Audience) -> Result<(), Error> {
    supervise(options, audience, |supervisor, environment| {
        supervisor.crew.listen_for_stop(&supervisor.folder)?;
        supervisor.warn_if_off_the_nodes();
        supervisor.audience.send(Message::Ready(environment));
        supervisor.is_asked_to_stop |= supervisor.audience.has_left();
        supervisor.audience.dismiss();
        while !supervisor.is_asked_to_stop && !supervisor.is_time_up() {
            if matches!(supervisor.listen(None)?, Some(News::Signal(it)) if it.signal == SIGTERM) {
                break;
            }
        }
        Ok(())
    })
}

/// The whole life of the storage, with `work` in the middle.
fn supervise(
    options: &Options,
    audience: &mut Audience,
    work: impl FnOnce(&mut Supervisor, Environment) -> Result<(), Error>,
) -> Result<(), Error> {
    options.check()?;
    let crew = Crew::new(Launcher::choose(options)?)?;
    let (folder, owed) = match &options.source {
        Source::Kept { folder, .. } => staging::open_kept(folder)?,
        _ => (Rendezvous::create(options.rendezvous.as_deref(), &allocation_name())?, Vec::new()),
    };
    let lock = folder.lock()?;
    let mut supervisor = Supervisor {
        options,
        audience,
        crew,
        folder,
        clock: Clock::default(),
        phase: Phase::Starting,
        plan: Plan::default(),
        losses: Losses::new(),
        deserted: Vec::new(),
        owed,
        needs: Needs::default(),
        is_asked_to_stop: false,
    };
    let worked = match options.source {
        Source::Kept { discard: true, .. } => supervisor.discard_kept(),
        _ => supervisor.bring_up().and_then(|environment| work(&mut supervisor, environment)),
    };
    let staged = if supervisor.phase == Phase::Serving { supervisor.stage_out() } else { Ok(()) };
    let ended = supervisor.wind_down();
    // NFS cannot remove a folder with an open file in it.
    drop(lock);

    let mut failures: Vec<_> =
        [worked, staged, ended].into_iter().filter_map(Result::err).collect();
    failures.extend(match supervisor.owed.is_empty() {
        true => supervisor.folder.remove().err(),
        false => Some(Error::Job(supervisor.rescue())),
    });
    let join = |all: Error, next: Error| Error::Job(format!("{all}\nAlso, {next}"));
    failures.into_iter().reduce(join).map_or(Ok(()), Err)
}

impl Supervisor<'_, '_> {
    fn run_application(
        &mut self,
        words: &[OsString],
        environment: &Environment,
        status: &mut u8,
    ) -> Result<(), Error> {
        let Some(program) = words.first() else { return Ok(()) };
        if !RANK_LAUNCHERS.iter().any(|name| Path::new(program).ends_with(name)) {
            self.warn_if_off_the_nodes();
        }
        let cpus = cores::left_to_ranks(None, &self.folder, &self.crew.launcher.own_node());
        let mut application = Application::start(words, environment, cpus, &self.crew.pids())
            .inspect_err(|error| {
                *status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 }
            })
            .map_err(Error::at("run", program.as_ref()))?;
        let mut outcome = Ok(());
        while outcome.is_ok() && application.status().is_none() && !self.is_time_up() {
            outcome = self.attend(&mut application, None);
        }
        if application.status().is_none() || application.has_had_sigterm {
            outcome = outcome.and(self.halt(&mut application));
        }
        *status = application.status().unwrap_or(128 + Signal::KILL.as_raw() as u8);
        outcome
    }

    /// As under `salloc`, whose command runs on the login node.
    fn warn_if_off_the_nodes(&mut self) {
        let (launcher, here) = (&self.crew.launcher, self.crew.launcher.own_node());
        if launcher.has_scheduler() && !launcher.nodes().contains(&here) {
            self.audience.say(format!(
                "warning: {here} is not one of the job's nodes, so it has no mount; \
                 use srun for whatever needs one"
            ));
        }
    }

    fn attend(
        &mut self,
        application: &mut Application,
        until: Option<Instant>,
    ) -> Result<(), Error> {
        if let Some(News::Signal(caught)) = self.listen(until)? {
            application.pass_on(caught, &self.crew.pids());
        }
        Ok(())
    }

    fn is_time_up(&mut self) -> bool {
        let is_near = self.clock.is_limit_near();
        if is_near {
            self.audience.say("the job's time limit is near, so it stops now for the stage-out");
        }
        is_near || self.clock.is_ending()
    }

    /// Ends all of the application, so that nothing writes during the stage-out.
    fn halt(&mut self, application: &mut Application) -> Result<(), Error> {
        // A command that has had the signal may be passing it on. Slurm need not have, so whatever
        // outlives the command gets it from here.
        let mut is_all_told = false;
        let mark = if self.owed.is_empty() { Mark::Work } else { Mark::Command };
        let (patience, mut outcome) = (Instant::now() + self.clock.share(mark), Ok(()));
        while !application.is_all_gone(&self.crew.pids()) {
            let own = self.crew.pids();
            if !is_all_told && (!application.has_had_sigterm || application.status().is_some()) {
                application.signal_all(Signal::TERM, &own);
                is_all_told = true;
            }
            let now = Instant::now();
            if now > self.clock.deadline(mark).map_or(patience, |it| it.min(patience)) {
                application.signal_all(Signal::KILL, &own);
                wait_until(KILL_LIMIT, || application.is_all_gone(&own));
                break;
            }
            outcome = outcome.and(self.attend(application, Some(now + EXIT_POLL_INTERVAL)));
        }
        outcome
    }

    fn flush_limit(&self) -> Duration {
        if self.clock.is_ending() { self.clock.grace / 10 } else { FLUSH_LIMIT }
    }

    /// All mounts flush before any daemon ends.
    fn wind_down(&mut self) -> Result<(), Error> {
        let has_started = self.phase != Phase::Starting;
        let flush_limit = self.flush_limit();
        let was_serving = std::mem::replace(&mut self.phase, Phase::Ending) == Phase::Serving;
        let mut outcome = Ok(());
        if was_serving {
            outcome = self.ask(Order::Unmount { flush_limit }, flush_limit + AGENT_LIMIT).map(drop);
        }
        let late = self.crew.dismiss(if has_started { AGENT_LIMIT } else { FAILED_START_LIMIT });
        if !late.is_empty() {
            let nodes = late.join(",");
            self.audience.say(format!("the agents on {nodes} do not answer, and may leave files"));
        }
        if !self.deserted.is_empty() {
            self.crew.sweep(&self.deserted, &self.folder);
        }
        outcome
    }
}
