//! The agents, as the supervisor sees them, and all else that it waits for.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsString;
use std::io::{self, PipeReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Pid;

use crate::Error;
use crate::job::launcher::{Inquiry, Launch, Launcher};
use crate::job::protocol::{self, Assembly, Heard, Order, Report, Serial};
use crate::job::rendezvous::Rendezvous;
use crate::job::signals::{self, Caught};
use crate::job::{control, program};
use crate::process::{spawn_detached, wait_until};

const MAX_EVENTS: usize = 1024;
const NOISE_LINES: usize = 10;
const SWEEP_LIMIT: Duration = Duration::from_secs(10);

pub(super) enum News {
    Report(String, Report),
    /// The agents of these nodes have ended, or never began.
    Lost(Vec<String>, String),
    Signal(Caught),
    Stop(UnixStream),
}

enum Event {
    /// From the launch in this place.
    Line(usize, String),
    Closed(usize),
    News(News),
}

pub(super) struct Crew {
    pub launcher: Launcher,
    /// The nodes whose agents are not known to have ended.
    pub present: BTreeSet<String>,
    /// The question that the scheduler has yet to answer.
    pub inquiry: Option<Inquiry>,
    channels: Vec<Channel>,
    assembly: Assembly,
    serial: Serial,
    events: SyncSender<Event>,
    inbox: Receiver<Event>,
}

/// A launch that is running.
struct Channel {
    program: String,
    process: Child,
    nodes: Vec<String>,
    /// Its last lines that were not reports.
    noise: VecDeque<String>,
}

impl Crew {
    /// Catches this process's signals, so call it before starting any thread.
    pub fn new(launcher: Launcher) -> Result<Self, Error> {
        let (events, inbox) = sync_channel(MAX_EVENTS);
        let signalled = events.clone();
        signals::catch(move |caught| drop(signalled.send(Event::News(News::Signal(caught)))))?;
        let assembly = Assembly::of(&launcher.nodes());
        let (present, channels) = (BTreeSet::new(), Vec::new());
        Ok(Self { launcher, present, inquiry: None, channels, assembly, serial: 0, events, inbox })
    }

    pub fn listen_for_stop(&self, folder: &Rendezvous) -> Result<(), Error> {
        let events = self.events.clone();
        control::listen(folder, move |caller| drop(events.send(Event::News(News::Stop(caller)))))
    }

    /// Each launch has a session of its own, out of reach of the terminal's signals.
    pub fn launch(&mut self, folder: &Rendezvous) -> Result<(), Error> {
        let launches = self.launcher.launches(&self.launcher.nodes(), &words("agent", folder)?);
        for Launch { command, nodes } in launches {
            let program = command.get_program().to_string_lossy().into_owned();
            let (output, process) =
                spawn(command).map_err(Error::doing(format!("run {program}")))?;
            let (place, events) = (self.channels.len(), self.events.clone());
            thread::spawn(move || {
                let lines = protocol::lines(output).map(|line| Event::Line(place, line));
                lines.chain([Event::Closed(place)]).try_for_each(|event| events.send(event).ok())
            });
            self.present.extend(nodes.iter().cloned());
            self.channels.push(Channel { program, process, nodes, noise: VecDeque::new() });
        }
        Ok(())
    }

    /// A launch that cannot be written to has ended, which is news of its own.
    pub fn tell(&mut self, order: Order) -> Serial {
        self.serial += 1;
        let line = protocol::line(&(self.serial, order));
        for input in self.channels.iter_mut().filter_map(|it| it.process.stdin.as_mut()) {
            let _ = input.write_all(line.as_bytes());
        }
        self.serial
    }

    /// Waits for one event, which need not be news.
    pub fn next(&mut self, until: Option<Instant>) -> Option<News> {
        let left = until.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        match self.inbox.recv_timeout(left).ok()? {
            Event::News(news) => Some(news),
            Event::Closed(place) => self.lose(place, self.channels[place].nodes.clone()),
            Event::Line(place, line) => match self.assembly.take(&line) {
                Heard::Report(node, report) => Some(News::Report(node, report)),
                Heard::Piece => None,
                Heard::Noise => {
                    let (ended, noise) =
                        (self.launcher.ended_nodes(&line), &mut self.channels[place].noise);
                    noise.drain(..(noise.len() + 1).saturating_sub(NOISE_LINES));
                    noise.push_back(line);
                    self.lose(place, ended)
                }
            },
        }
    }

    fn lose(&mut self, place: usize, mut nodes: Vec<String>) -> Option<News> {
        nodes.retain(|node| self.present.remove(node));
        let cause = format!("its agent has ended.{}", self.channels[place].last_words());
        (!nodes.is_empty()).then_some(News::Lost(nodes, cause))
    }

    /// What the node's launcher has printed, as a sentence to follow another.
    pub fn last_words(&self, node: &String) -> String {
        let channel = self.channels.iter().find(|channel| channel.nodes.contains(node));
        channel.map(Channel::last_words).unwrap_or_default()
    }

    /// The children that it waits for itself.
    pub fn pids(&self) -> Vec<Pid> {
        let launches = self.channels.iter().map(|channel| Pid::from_child(&channel.process));
        launches.chain(self.inquiry.as_ref().map(Inquiry::pid)).collect()
    }

    /// Lets the agents go, and waits for them. Returns the nodes of those that took too long.
    pub fn dismiss(&mut self, limit: Duration) -> Vec<String> {
        self.tell(Order::Quit);
        self.channels.iter_mut().for_each(|channel| channel.process.stdin = None);
        wait_until(limit, || {
            while self.inbox.try_recv().is_ok() {}
            self.channels.retain_mut(|channel| matches!(channel.process.try_wait(), Ok(None)));
            self.channels.is_empty()
        });
        let late = self.channels.drain(..).flat_map(|mut channel| {
            end(&mut channel.process);
            channel.nodes
        });
        late.collect()
    }

    /// Tries to clear what killed agents have left.
    pub fn sweep(&self, nodes: &[String], folder: &Rendezvous) {
        let Ok(words) = words("sweep", folder) else { return };
        let start = |Launch { mut command, .. }| {
            spawn_detached(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()))
        };
        let mut sweepers: Vec<_> =
            self.launcher.launches(nodes, &words).into_iter().flat_map(start).collect();
        wait_until(SWEEP_LIMIT, || {
            sweepers.iter_mut().all(|it| !matches!(it.try_wait(), Ok(None)))
        });
        sweepers.iter_mut().for_each(end);
    }
}

impl Channel {
    fn last_words(&self) -> String {
        let lines: String = self.noise.iter().map(|line| format!("\n    {line}")).collect();
        if lines.is_empty() {
            lines
        } else {
            format!(" The last output of {}:{lines}", self.program)
        }
    }
}

/// Its output and its errors come through one pipe, which no copy here keeps open.
fn spawn(mut command: Command) -> io::Result<(PipeReader, Child)> {
    let (output, writer) = io::pipe()?;
    command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer);
    Ok((output, spawn_detached(&mut command)?))
}

fn words(action: &str, folder: &Rendezvous) -> Result<[OsString; 4], Error> {
    Ok([program()?.into(), "job".into(), action.into(), folder.path().into()])
}

fn end(process: &mut Child) {
    let _ = process.kill().and_then(|()| process.wait());
}
