//! Starting the daemons that are not running, and waiting until all serve.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::pin::pin;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures::future::{Either, select};
use penstock_cluster::{ClusterMap, Config, MonitorError, Monitors, with_connections};
use penstock_liop::Epoch;
use penstock_runtime::{now, sleep};
use penstock_transport::Connections;

use crate::Error;
use crate::folder::Folder;
use crate::member::{Member, Role};
use crate::process::{Process, spawn_detached, wait_until};
use crate::proxies::{arrears, settle};
use crate::readiness::{POLL_INTERVAL, agreed_map, glimpse, serves, votes};

/// Long enough for an emulated processor.
const SERVE_LIMIT: Duration = Duration::from_secs(180);
/// After this a daemon is started anyway, and says itself what is in its way.
const RELEASE_LIMIT: Duration = Duration::from_secs(5);
/// After this the user is told who is being waited for.
const SILENT_WAIT: Duration = Duration::from_secs(5);

/// Dropping it before it has run to its end stops what it started.
pub(crate) struct Startup<'a> {
    program: &'a Path,
    folder: &'a Folder,
    config: &'a Config,
    started: BTreeMap<Member, Newcomer>,
    found: BTreeMap<Member, Process>,
    /// How long a death is overlooked, since it may be that of a monitor that has been removed.
    excused: Duration,
}

struct Newcomer {
    child: Child,
    /// Where its lines begin in its log.
    log_start: u64,
}

impl<'a> Startup<'a> {
    pub fn new(program: &'a Path, folder: &'a Folder, config: &'a Config) -> Self {
        Self {
            program,
            folder,
            config,
            started: BTreeMap::new(),
            found: BTreeMap::new(),
            excused: Duration::ZERO,
        }
    }

    /// Returns the members that it had to start, and a map in which all serve.
    pub fn run(mut self) -> Result<(Vec<Member>, ClusterMap), Error> {
        let map = self.start_monitors()?;
        // A proxy that met an OSD still down would have its groups go on without that OSD.
        let map = self.start_daemons(Role::Osd, &map)?;
        self.settle_arrears(&map)?;
        let map = self.start_daemons(Role::Proxy, &map)?;
        Ok((std::mem::take(&mut self.started).into_keys().collect(), map))
    }

    fn members(&self, role: Role) -> Vec<Member> {
        Member::all(self.config).filter(|member| member.role() == role).collect()
    }

    /// Only the monitors know which of them have been removed. If none is running to be asked, all
    /// are started, and those are stopped again.
    fn start_monitors(&mut self) -> Result<ClusterMap, Error> {
        let mut members = self.members(Role::Monitor);
        let running = members.iter().filter(|&&member| self.running(member).is_some()).count();
        if let Some(map) = (running > 0).then(|| glimpse(self.config)).flatten() {
            members.retain(|member| !member.is_removed(&map));
        }
        members.iter().try_for_each(|&member| self.ensure_running(member))?;

        let Some(&first) = members.first() else {
            return Err(Error::AllMonitorsRemoved(self.folder.config_file()));
        };
        let awaited = Cell::new(first);
        self.excused = if members.len() > 1 { SILENT_WAIT } else { Duration::ZERO };
        let map = self.watch(&awaited, async |monitors, _| agreed_map(monitors).await)?;
        self.excused = Duration::ZERO;
        for &member in members.iter().filter(|member| member.is_removed(&map)) {
            self.dismiss(member);
        }

        let config = self.config;
        self.watch(&awaited, async |monitors, connections| {
            for monitor in &config.monitors {
                awaited.set(Member::Monitor(monitor.id));
                if !awaited.get().is_removed(&map) {
                    votes(monitors, connections, monitor).await?;
                }
            }
            agreed_map(monitors).await
        })
    }

    fn settle_arrears(&mut self, map: &ClusterMap) -> Result<(), Error> {
        let arrears = arrears(self.config, map);
        if arrears.is_empty() {
            return Ok(());
        }
        let awaited = Cell::new(Member::Monitor(self.config.monitors[0].id));
        self.watch(&awaited, async |monitors, _| settle(monitors, &arrears).await)
    }

    fn start_daemons(&mut self, role: Role, map: &ClusterMap) -> Result<ClusterMap, Error> {
        let mut boots = Vec::new();
        for member in self.members(role).into_iter().filter(|member| !member.is_removed(map)) {
            let Member::Daemon(daemon) = member else { continue };
            self.ensure_running(member)?;
            // The map may still show a dead process as up, so a new one counts only by its own boot.
            let is_new = self.started.contains_key(&member);
            boots.push((daemon, if is_new { map.epoch } else { Epoch(0) }));
        }
        let Some(&(first, _)) = boots.first() else { return Ok(map.clone()) };
        let awaited = Cell::new(Member::Daemon(first));
        self.watch(&awaited, async |monitors, _| {
            for (daemon, after) in boots {
                awaited.set(Member::Daemon(daemon));
                serves(monitors, daemon, after).await?;
            }
            Ok(ClusterMap::clone(&monitors.map()))
        })
    }

    fn running(&self, member: Member) -> Option<Process> {
        self.folder.process(member).filter(|process| process.is_running())
    }

    /// Forgets the member, and stops it if it was started here.
    fn dismiss(&mut self, member: Member) {
        self.found.remove(&member);
        if let Some(mut newcomer) = self.started.remove(&member) {
            let _ = newcomer.child.kill();
            let _ = self.folder.stop(member);
            let _ = newcomer.child.try_wait();
        }
    }

    fn ensure_running(&mut self, member: Member) -> Result<(), Error> {
        if let Some(process) = self.running(member) {
            self.found.insert(member, process);
            return Ok(());
        }
        self.folder.stop(member)?;
        wait_until(RELEASE_LIMIT, || !member.is_obstructed(self.config));
        let failed = || Error::doing(format!("start {member}"));
        let newcomer = self.spawn(member).map_err(failed())?;
        let process = Process::find(newcomer.child.id() as i32);
        self.started.insert(member, newcomer);
        let process =
            process.ok_or_else(|| failed()(io::Error::other("/proc does not show its process")))?;
        self.folder.record(member, process)
    }

    fn spawn(&self, member: Member) -> io::Result<Newcomer> {
        let log = File::options().create(true).append(true).open(self.folder.log_file(member))?;
        let log_start = log.metadata()?.len();
        let (subcommand, id) = member.subcommand_and_id();
        let mut command = Command::new(self.program);
        command
            .args([subcommand, "--config"])
            .arg(self.folder.config_file())
            .args(["--id", &id.to_string()]);
        command.current_dir("/").stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        Ok(Newcomer { child: spawn_detached(&mut command)?, log_start })
    }

    /// Connects to the monitors and runs `work`, unless a daemon dies or `awaited` takes too long.
    /// The connection ends with the call, so that no RDMA resource is open during a fork.
    fn watch<T>(
        &mut self,
        awaited: &Cell<Member>,
        work: impl AsyncFnOnce(&Monitors, &Connections) -> Result<T, MonitorError>,
    ) -> Result<T, Error> {
        let config = self.config;
        let outcome = with_connections(config, async |connections| {
            let work = async {
                work(&Monitors::connect_patiently(config, connections.clone()).await?, &connections)
                    .await
            };
            match select(pin!(work), pin!(self.trouble(awaited))).await {
                Either::Left((outcome, _)) => Ok(outcome?),
                Either::Right((error, _)) => Err(error),
            }
        });
        outcome.map_err(Error::doing("reach the monitors"))?
    }

    async fn trouble(&mut self, awaited: &Cell<Member>) -> Error {
        let (start, mut announced) = (now(), None);
        let (member, fate) = loop {
            if let Some(death) = self.first_death().filter(|_| start.elapsed() >= self.excused) {
                break death;
            }
            let member = awaited.get();
            if start.elapsed() > SILENT_WAIT && announced.replace(member) != Some(member) {
                let (limit_s, log) = (SERVE_LIMIT.as_secs(), self.folder.log_file(member));
                tracing::warn!(
                    "{member} has a process but does not serve; waiting up to {limit_s} s. Its log is {}",
                    log.display()
                );
            }
            if start.elapsed() > SERVE_LIMIT {
                break (member, format!("does not serve after {} s", SERVE_LIMIT.as_secs()));
            }
            sleep(POLL_INTERVAL).await;
        };
        let log_start = self.started.get(&member).map_or(0, |newcomer| newcomer.log_start);
        let log = self.folder.log_file(member);
        let last_lines = crate::log::tail(&log, log_start);
        Error::Daemon { daemon: member.to_string(), fate, log, last_lines }
    }

    fn first_death(&mut self) -> Option<(Member, String)> {
        let newcomer = self.started.iter_mut().find_map(|(&member, newcomer)| {
            Some((member, format!("ended as it started ({})", newcomer.child.try_wait().ok()??)))
        });
        let gone = || self.found.iter().find(|(_, process)| process.is_gone());
        newcomer.or_else(|| gone().map(|(&member, _)| (member, "has just ended".into())))
    }
}

impl Drop for Startup<'_> {
    fn drop(&mut self) {
        while let Some(&member) = self.started.keys().last() {
            self.dismiss(member);
        }
    }
}
