//! One test: its iterations, and the life of its files.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::Settings;
use super::layout::Layout;
use super::measurement::{Measurement, Span, Timing};
use super::phase::{Damage, Kind, Phase};
use super::report::{Direction, Report, Setup};
use super::stonewall::{self, ShortWrites};
use crate::backend::{Backend, Entry};
use crate::job::{Job, Stopped};
use crate::pattern::Signature;

pub struct Test<'a> {
    job: &'a Job,
    settings: &'a Settings,
    short_writes: &'a mut ShortWrites,
    report: &'a mut Report,
    backend: Box<dyn Backend>,
    layout: Layout,
    /// The most transfers that a rank makes in a phase.
    max_transfers: u64,
}

#[derive(Clone, Copy)]
struct Iteration {
    number: u32,
    signature: Signature,
}

impl<'a> Test<'a> {
    pub fn prepare(
        job: &'a Job,
        settings: &'a Settings,
        short_writes: &'a mut ShortWrites,
        report: &'a mut Report,
    ) -> Result<Self> {
        let layout = Layout::new(settings, job.tasks())?;
        let limit = match (&settings.status_file, settings.max_transfers) {
            (Some(path), _) if !settings.write => job.lead(|| stonewall::read_status(path))?,
            (_, 0) => u64::MAX,
            (_, limit) => limit,
        };
        let max_transfers = layout.transfers_per_rank().min(limit);
        let backend = settings.backend.connect()?;
        Ok(Self { job, settings, short_writes, report, backend, layout, max_transfers })
    }

    pub fn run(mut self, id: usize) -> Result<()> {
        let Self { job, settings, .. } = self;
        job.lead(|| {
            let capacity = settings.backend.survey(&*self.backend, &settings.path(0, 0))?;
            self.report.begin_test(Setup::new(id, settings, job), &capacity)
        })?;
        let end_s = job.now_s() + 60.0 * f64::from(settings.max_minutes);
        for number in 0..settings.iterations {
            let signature =
                job.lead(|| Ok(settings.signature.unwrap_or_else(Signature::random)))?;
            self.iterate(Iteration { number, signature })?;
            if settings.max_minutes > 0 && job.lead(|| Ok(job.now_s() >= end_s))? {
                break;
            }
        }
        self.report.end_test()
    }

    fn iterate(&mut self, iteration: Iteration) -> Result<()> {
        let settings = self.settings;
        if settings.write {
            self.write(iteration)?;
        }
        if settings.check_write {
            self.read(iteration, Kind::CheckWrite)?;
        }
        if settings.read || settings.check_read {
            self.pause();
            let kind = if settings.check_read { Kind::CheckRead } else { Kind::Read };
            let measurement = self.read(iteration, kind)?;
            self.report.row(Direction::Read, iteration.number, measurement)?;
        }
        if !settings.keep {
            let (span, ()) = Span::of(self.job, || self.remove_files(iteration))?;
            self.report.removal(iteration.number, span.seconds())?;
        }
        Ok(())
    }

    fn write(&mut self, iteration: Iteration) -> Result<()> {
        let Self { job, settings, .. } = *self;
        if settings.verbosity > 0 {
            self.note(&format!(
                "iteration {} writes -G {}",
                iteration.number, iteration.signature.0
            ));
        }
        self.pause();
        if !settings.use_existing {
            self.remove_files(iteration)?;
        }
        let timings = self.phase(iteration, Kind::Write, job.rank(), self.max_transfers)?;
        let counts: Vec<_> = timings.iter().map(|timing| timing.transfers).collect();
        if let Some(path) = &settings.status_file {
            job.lead(|| stonewall::write_status(path, counts[0]))?;
        }
        let short = self.short_writes.note(settings, iteration.number, self.layout, counts);
        if short && settings.keep && settings.status_file.is_none() && settings.deadline_s > 0 {
            self.note(
                "-D stopped the write early; for another run to read these files, write and read \
                 with -O stoneWallingWearOut=1,stoneWallingStatusFile=FILE",
            );
        }
        let measurement = Measurement::new(&timings, settings.transfer_bytes);
        self.report.row(Direction::Write, iteration.number, measurement)
    }

    fn read(&self, iteration: Iteration, kind: Kind) -> Result<Measurement> {
        let Self { job, settings, .. } = *self;
        // As in IOR, -W looks one node further than the read, whose caches it thus leaves cold.
        let nodes = u64::from(settings.reorder_nodes) + u64::from(kind == Kind::CheckWrite);
        let steps = if settings.reorder { nodes * ranks_to_next_node(job.hosts()) } else { 0 };
        let owner = job.rank_after(steps);
        let written = self.short_writes.transfers(settings, iteration.number, self.layout, owner);
        let transfers = written.unwrap_or(u64::MAX).min(self.max_transfers);
        let timings = self.phase(iteration, kind, owner, transfers)?;
        Ok(Measurement::new(&timings, settings.transfer_bytes))
    }

    fn phase(
        &self,
        iteration: Iteration,
        kind: Kind,
        owner: u32,
        transfers: u64,
    ) -> Result<Vec<Timing>> {
        let Self { job, settings, layout, .. } = *self;
        let phase = Phase {
            job,
            backend: &*self.backend,
            test: settings,
            layout,
            kind,
            signature: iteration.signature,
            owner,
            path: settings.path(owner, iteration.number),
            transfers,
        };
        let (timings, damage): (Vec<Timing>, Vec<Damage>) = phase.run()?.into_iter().unzip();
        let first =
            damage.iter().enumerate().find_map(|(rank, found)| Some((rank, found.first.as_ref()?)));
        let Some((rank, first)) = first else {
            return Ok(timings);
        };

        let files = if settings.keep || settings.keep_damaged {
            "kept"
        } else {
            self.remove_files(iteration)?;
            "removed; -K keeps them"
        };
        bail!(Stopped(format!(
            "rank {rank} on {}: {first}\n{} of {} transfers failed verification against -G {}. \
             The files are {files}.{}",
            job.hosts()[rank],
            damage.iter().map(|found| found.transfers).sum::<u64>(),
            timings.iter().map(|timing| timing.transfers).sum::<u64>(),
            iteration.signature.0,
            settings.advice_on_foreign_data(),
        )))
    }

    fn remove_files(&self, iteration: Iteration) -> Result<()> {
        if self.settings.file_per_process || self.job.is_leader() {
            let path = self.settings.path(self.job.rank(), iteration.number);
            match self.backend.stat(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                Err(error) => Err(error),
                Ok(Entry::File { .. }) => self.backend.remove_file(&path),
                Ok(Entry::Directory) => bail!("{path} is a directory; name a file in it with -o"),
                Ok(Entry::Special) => bail!("{path} is not a regular file; to use it, pass -E -k"),
            }
            .with_context(|| format!("cannot remove {path}"))?;
        }
        self.job.barrier()
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_secs(self.settings.delay_s.into()));
    }

    fn note(&self, remark: &str) {
        if self.job.is_leader() {
            eprintln!("note: {}", penstock_cluster::shown::message(remark));
        }
    }
}

/// How far apart two ranks of neighbouring nodes are. On a single node it is the next rank, which
/// at least has a client of its own.
fn ranks_to_next_node(hosts: &[String]) -> u64 {
    hosts.iter().position(|host| *host != hosts[0]).unwrap_or(1) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reordering_reaches_another_node_however_ranks_are_dealt() {
        let step =
            |map: &str| ranks_to_next_node(&map.chars().map(String::from).collect::<Vec<_>>());
        assert_eq!(["aaabbb", "ababab", "aaa"].map(step), [3, 1, 1]);
    }
}
