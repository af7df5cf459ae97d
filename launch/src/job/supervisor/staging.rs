//! Staging in and out, and keeping the scratch data until the latter has succeeded.

use std::path::Path;
use std::time::{Duration, Instant};

use penstock_cluster::Size;

use super::asking::Round;
use super::{AGENT_LIMIT, RESCUE_FILE, Supervisor};
use crate::Error;

use crate::job::protocol::Order;
use crate::job::rendezvous::Rendezvous;
use crate::job::{Transfer, program, quoted};

/// Each part walks the whole tree, so more would only load the other file system's metadata.
const MAX_PARTS: usize = 64;
/// For an agent that copies to say so, which it does every few seconds.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// The folder of a job that has kept its data, and the stage-out that it owes.
pub(super) fn open_kept(path: &Path) -> Result<(Rendezvous, Vec<Transfer>), Error> {
    let folder = Rendezvous::open(path)?;
    if !folder.has::<Vec<Transfer>>()? {
        return Err(Error::Job(format!("the job of {} has kept no data", path.display())));
    }
    let owed = folder.read()?;
    Ok((folder, owed))
}

impl Supervisor<'_, '_> {
    /// From its end on, the data is either kept or already unlinked.
    pub(super) fn stage_in(&mut self) -> Result<(), Error> {
        let options = self.options;
        if options.stage_out.is_empty() && self.owed.is_empty() {
            self.ask(Order::Discard, AGENT_LIMIT)?;
        }
        let nodes = self.crew.launcher.nodes();
        options.stage_in.iter().try_for_each(|transfer| self.copy(transfer, &nodes)?)?;
        if !options.stage_out.is_empty() {
            let mut owed = self.owed.clone();
            owed.retain(|old| !options.stage_out.iter().any(|new| new.has_source_of(old)));
            owed.extend(options.stage_out.iter().cloned());
            self.folder.write(&owed)?;
            self.owed = owed;
        }
        if !self.owed.is_empty() {
            self.folder.put(RESCUE_FILE, &self.rescue(), 0o600)?;
            self.ask(Order::Keep, AGENT_LIMIT)?;
            self.clock.watch_limit(options.margin);
            // A SIGKILL leaves no time to say it.
            let resume = self.resume_command();
            self.audience.say(format!("should the stage-out be cut short, run: {resume}"));
        }
        Ok(())
    }

    /// One transfer's failure does not keep the others from being tried.
    pub(super) fn stage_out(&mut self) -> Result<(), Error> {
        if self.owed.is_empty() {
            return Ok(());
        }
        // A process that lives on may have unflushed writes, and could add to them during the copy.
        // So if a node fails to flush, or is silent, the rest copy and the data is kept as well.
        let flush_limit = self.flush_limit();
        let margin = if self.clock.is_ending() { 2 * flush_limit } else { AGENT_LIMIT };
        let serial = self.crew.tell(Order::Unmount { flush_limit });
        let mut outcome = self.gather(&mut Round::new(serial, flush_limit + margin))?.map(drop);
        let mounted = self.mount_for_staging()?;
        for transfer in self.owed.clone() {
            outcome = outcome.and(self.copy_despite_losses(&transfer, &mounted)?);
        }
        outcome.and_then(|()| self.release())
    }

    /// Returns the nodes that have a mount for it.
    fn mount_for_staging(&mut self) -> Result<Vec<String>, Error> {
        let mut nodes: Vec<_> = self.crew.present.iter().take(MAX_PARTS).cloned().collect();
        let order = Order::MountForStaging { nodes: nodes.clone(), limit: AGENT_LIMIT };
        let mut round = Round::new(self.crew.tell(order), 2 * AGENT_LIMIT);
        let outcome = self.gather(&mut round)?;
        nodes.retain(|node| round.done.contains(node));
        match outcome {
            Err(error) if nodes.is_empty() => return Err(error),
            Err(error) => self.audience.say(format!("the other nodes stage out, since {error}")),
            Ok(_) => {}
        }
        Ok(nodes)
    }

    /// If a node is lost during the copy, the rest deal its part among them.
    fn copy_despite_losses(
        &mut self,
        transfer: &Transfer,
        mounted: &[String],
    ) -> Result<Result<(), Error>, Error> {
        loop {
            let present = self.crew.present.len();
            let outcome = self.copy(transfer, mounted)?;
            if outcome.is_ok() || self.crew.present.len() == present {
                return Ok(outcome);
            }
        }
    }

    pub(super) fn discard_kept(&mut self) -> Result<(), Error> {
        self.survey()?;
        let mut missing = self.plan.servers();
        missing.retain(|node| !self.crew.present.contains(node));
        if !missing.is_empty() {
            let nodes = missing.join(",");
            self.audience.say(format!("the job lacks {nodes}, so what is kept there stays"));
        }
        self.release()
    }

    fn release(&mut self) -> Result<(), Error> {
        self.folder.erase::<Vec<Transfer>>()?;
        self.owed.clear();
        self.ask(Order::Discard, AGENT_LIMIT).map(drop)
    }

    /// The outer error says that it was cut short, and the inner one that it is incomplete.
    fn copy(
        &mut self,
        transfer: &Transfer,
        mounted: &[String],
    ) -> Result<Result<(), Error>, Error> {
        let is_present = |node: &&String| self.crew.present.contains(*node);
        let most = if transfer.is_for_each_node() { usize::MAX } else { MAX_PARTS };
        let nodes: Vec<_> = mounted.iter().filter(is_present).take(most).cloned().collect();
        let Some(finisher) = nodes.first().cloned() else {
            return Err(Error::Job(format!("no node has a mount left for the {transfer}")));
        };
        let failed = |error| match error {
            Error::Interrupted(_) => error,
            _ => Error::Job(format!("the {transfer} has failed: {error}")),
        };
        let start = Instant::now();
        let mut round = Round::new(
            self.crew.tell(Order::Copy { transfer: transfer.clone(), nodes }),
            SILENCE_LIMIT,
        );
        round.transfer = transfer.to_string();
        let mut outcome = self.gather(&mut round).map_err(failed)?;
        if !transfer.is_for_each_node() && self.crew.present.contains(&finisher) {
            // Even after a failure, since it publishes the files that are whole.
            let node = finisher.clone();
            let serial = self.crew.tell(Order::FinishCopy { transfer: transfer.clone(), node });
            outcome = outcome.and(self.gather(round.follow(serial)).map_err(failed)?);
        }
        if outcome.is_ok() && !self.crew.present.contains(&finisher) {
            outcome = Err(Error::Node { node: finisher, cause: "it has been lost".into() });
        }
        if outcome.is_ok() {
            let (total, seconds) = (round.total(), start.elapsed().as_secs_f64());
            let (files, size) = (total.files, Size(total.bytes));
            self.audience.say(format!("{transfer}: {files} files, {size}, {seconds:.1} s"));
        }
        Ok(outcome.map(drop).map_err(failed))
    }

    /// Tells the user how to get the data.
    pub(super) fn rescue(&self) -> String {
        format!(
            "the scratch data is kept on {}. To bring it up and stage it out, run:\n    {}\n\
             Add --stage-out SRC:DEST to copy more, or an owed SRC elsewhere, \"-- {}COMMAND\" to \
             look at it first, or --discard to remove it.",
            self.plan.servers().join(","),
            self.resume_command(),
            if self.crew.launcher.has_scheduler() { "srun " } else { "" }
        )
    }

    fn resume_command(&self) -> String {
        let program = quoted(program().unwrap_or("penstock".into()));
        let job_run = format!("{program} job run --resume {}", quoted(self.folder.path()));
        self.crew.launcher.again(&self.plan.servers(), &self.needs, &job_run)
    }
}
