//! `penstock bench`

mod measurement;
mod workload;

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures::future::{Either, join_all, select, try_join_all};
use futures::{TryStreamExt, stream};
use penstock_auth::Access;
use penstock_client::{Error, Objects};
use penstock_cluster::{ClusterMap, Config, OsdId, Scheme};
use penstock_liop::{ObjectName, PoolId};
use penstock_runtime::{Pool, now, random, sleep};
use penstock_transport::MAX_PAYLOAD_BYTES;

use crate::auth::explain_refusal;
use crate::interruption::Interruption;
use crate::session::with_objects;
use measurement::Measurement;
use workload::{Op, Workload};

const REMOVALS_IN_FLIGHT: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(clap::Subcommand)]
enum Kind {
    /// Write or read objects, each under a name of its own, and then remove them
    Object(Workload),
}

struct Bench<'a> {
    workload: &'a Workload,
    objects: Objects,
    pool: PoolId,
    scheme: Scheme,
    /// Names are chosen by this one, so that a split of the pool does not change them.
    first_map: Rc<ClusterMap>,
    /// Keeps this run's names apart from anyone else's.
    run: String,
    data: Bytes,
    most_objects: u64,
    objects_made: Cell<u64>,
    /// Set by a failure or a signal. What is in flight still finishes, so that it can be removed.
    stopping: Cell<bool>,
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    let Kind::Object(workload) = args.kind;
    // Before any thread starts, so that all of them leave these signals to the benchmark.
    let interruption = Interruption::catch().context("cannot catch signals")?;
    let measurement = with_objects(config, async |objects, buffers| {
        let bench = Bench::prepare(&workload, objects, &buffers).await?;
        let measured = match select(pin!(bench.perform()), pin!(interruption.wait())).await {
            Either::Left((measured, _)) => measured,
            Either::Right(((), performing)) => {
                tracing::info!("removing the benchmark's objects; interrupt again to leave them");
                bench.stopping.set(true);
                performing.await.and(Err(anyhow!("interrupted")))
            }
        };
        let is_reader =
            workload.written.is_some() && matches!(workload.op, Op::Read | Op::Randread);
        let need = (workload.pool.as_str(), if is_reader { Access::Read } else { Access::Write });
        let measured = explain_refusal(measured, config, &bench.first_map, need);
        if workload.keeps_objects()
            || measured
                .as_ref()
                .is_err_and(|error| matches!(error.downcast_ref(), Some(Error::GaveUp { .. })))
        {
            return measured;
        }
        let cleaned = bench.clean_up().await.context("cannot remove the benchmark's objects");
        measured.and_then(|measurement| cleaned.map(|()| measurement))
    })?;
    measurement.report(&workload)
}

impl<'a> Bench<'a> {
    async fn prepare(workload: &'a Workload, objects: Objects, buffers: &Pool) -> Result<Self> {
        let (pool, map) = (objects.pool_named(&workload.pool)?, objects.monitors().map());
        let info = map.pool(pool).context("the pool has just been removed")?;
        let most_objects = match workload.written {
            Some(written) => written,
            None => {
                workload.await_room(&objects, info).await? / workload.size.next_multiple_of(4096)
            }
        };

        let mut data = buffers.allocate(workload.size.min(MAX_PAYLOAD_BYTES as u64) as usize).await;
        data.chunks_mut(8)
            .for_each(|word| word.copy_from_slice(&random().to_le_bytes()[..word.len()]));
        Ok(Self {
            workload,
            objects,
            pool,
            scheme: info.scheme,
            first_map: map.clone(),
            run: workload.name.clone().unwrap_or_else(|| format!("{:016x}", random())),
            data: data.freeze(),
            most_objects: most_objects.max(1),
            objects_made: Cell::new(workload.written.unwrap_or(0)),
            stopping: Cell::new(false),
        })
    }

    async fn perform(&self) -> Result<Measurement> {
        let Workload { op, count, written, .. } = *self.workload;
        let most_turns = count.unwrap_or(u64::MAX);
        if op != Op::Write && written.is_none() {
            self.measure(Op::Write, most_turns.min(self.most_objects), None).await?;
        }
        if !self.stopping.get() {
            tracing::info!("measuring");
        }
        let turns =
            if op == Op::Read { most_turns.min(self.objects_made.get()) } else { most_turns };
        self.measure(op, turns, self.workload.pause()).await
    }

    /// Keeps `depth` turns in flight until the time or the turns run out, and times those too.
    async fn measure(
        &self,
        op: Op,
        most_turns: u64,
        pause: Option<Duration>,
    ) -> Result<Measurement> {
        let found = Measurement::new(self.objects.monitors().map().osds.keys().copied())?;
        let (found, turns) = (RefCell::new(found), Cell::new(0));
        let (start, limit) = (now(), self.workload.time_limit());
        let goes_on =
            || turns.get() < most_turns && start.elapsed() < limit && !self.stopping.get();
        let work = async || {
            while goes_on() {
                let name = self.choose(op, turns.replace(turns.get() + 1));
                let began = now();
                let requests = self.operate(op, &name).await?;
                found.borrow_mut().latency_us.record(began.elapsed().as_micros() as u64)?;
                if let Some(osd) = self.primary(&name) {
                    *found.borrow_mut().requests.entry(osd).or_default() += requests as u64;
                }
                if let Some(pause) = pause.filter(|_| goes_on()) {
                    self.await_replicas(op, &found).await?;
                    sleep(pause).await;
                }
            }
            Ok(())
        };
        let worker = async |_| work().await.inspect_err(|_| self.stopping.set(true));
        join_all((0..self.workload.depth).map(worker)).await.into_iter().collect::<Result<()>>()?;
        self.await_replicas(op, &found).await?;
        Ok(Measurement { elapsed: start.elapsed(), ..found.into_inner() })
    }

    fn choose(&self, op: Op, turn: u64) -> ObjectName {
        let index = match op {
            Op::Write | Op::Read => turn % self.most_objects,
            Op::Overwrite | Op::Randread => random() % self.objects_made.get(),
        };
        self.objects_made.set(self.objects_made.get().max(index + 1));
        self.name(index)
    }

    /// Returns how many requests it took.
    async fn operate(&self, op: Op, name: &ObjectName) -> Result<usize> {
        let write = async |(offset, len): (u64, usize)| {
            self.objects.write(self.pool, name, offset, self.data.slice(..len)).await
        };
        let read = async |(offset, len)| {
            let read = self.objects.read(self.pool, name, offset, len as u32).await?;
            ensure!(read.data().len() == len, "{name} is missing, or shorter than --size");
            Ok(())
        };
        Ok(match op {
            Op::Write => try_join_all(self.pieces().map(write)).await?.len(),
            Op::Overwrite => write(self.random_block()).await.map(|()| 1)?,
            Op::Read | Op::Randread => try_join_all(self.pieces().map(read)).await?.len(),
        })
    }

    /// A PROAR pool acknowledges writes early, and their cost is not all paid until this returns.
    async fn await_replicas(&self, op: Op, found: &RefCell<Measurement>) -> Result<()> {
        if self.scheme == Scheme::Proar && matches!(op, Op::Write | Op::Overwrite) {
            let began = now();
            self.objects.sync().await?;
            found.borrow_mut().sync_us.record(began.elapsed().as_micros() as u64)?;
        }
        Ok(())
    }

    fn name(&self, index: u64) -> ObjectName {
        let plain = format!("bench.{}.{index}", self.run);
        if !self.workload.one_group {
            return ObjectName::named(plain);
        }
        let is_in_first = |name: &ObjectName| {
            self.first_map.group_of(self.pool, name).is_some_and(|group| group.number() == 0)
        };
        let mut names = (0_u64..).map(|suffix| ObjectName::named(format!("{plain}.{suffix}")));
        names.find(is_in_first).expect("names hash to every group")
    }

    /// By the map that the client sends its requests by.
    fn primary(&self, name: &ObjectName) -> Option<OsdId> {
        let map = self.objects.monitors().map();
        map.primary(map.group_of(self.pool, name)?)
    }

    /// An object's offsets and lengths, in pieces that one operation can carry.
    fn pieces(&self) -> impl Iterator<Item = (u64, usize)> {
        let size = self.workload.size;
        (0..size)
            .step_by(MAX_PAYLOAD_BYTES)
            .map(move |offset| (offset, self.data.len().min((size - offset) as usize)))
    }

    /// The offset and length of an overwrite.
    fn random_block(&self) -> (u64, usize) {
        let bytes = self.workload.operation_bytes();
        (random() % (self.workload.size / bytes) * bytes, bytes as usize)
    }

    async fn clean_up(&self) -> Result<(), Error> {
        let remove = async |index| self.objects.remove(self.pool, &self.name(index)).await;
        stream::iter((0..self.objects_made.get()).map(Ok))
            .try_for_each_concurrent(REMOVALS_IN_FLIGHT, remove)
            .await
    }
}
