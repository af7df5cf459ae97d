//! An OSD on a real machine: its device, its signals, and a pinned thread and pool for each shard.

use std::io;
use std::rc::Rc;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use penstock_cluster::{Actor, Config, Monitors, OsdConfig, OsdId};
use penstock_runtime::disk::{Device, DeviceDisk};
use penstock_runtime::{
    Disk, Neighbours, Placement, Pool, Shard, ShardOptions, ShardThread, is_ignored, readable,
};
use penstock_transport::Connections;

use crate::buffers::Buffers;
use crate::daemon::{ShardLife, World, supervise};
use crate::error::{DeviceFault, Error};
use crate::heartbeat::Identity;
use crate::shard::{Errands, run_shard};

/// Each shard's stretch of the device starts on a multiple of this.
const STRETCH_ALIGNMENT_BYTES: u64 = 1 << 20;

/// Runs the OSD until it fails, or gets SIGTERM or SIGINT. Shard 0 runs on the calling thread,
/// which must be the process's only one.
pub fn run(config: &Config, id: OsdId) -> Result<(), Error> {
    let osd = config.osd(id)?;
    config.await_key(Actor::Osd);
    let signals = catch_signals()?;
    let disks = open_stretches(osd).map_err(|error| DeviceFault::Io(error).on(osd))?;
    let placement = place(osd);
    let mut pools = Vec::new();
    let mut options = Vec::new();
    for index in 0..osd.shards {
        let (pool, core) = (placement.pool(index, osd.pool_bytes)?, placement.core(index));
        options.push(ShardOptions { pool: Some(pool.clone()), core, backend: config.backend });
        pools.push(pool);
    }
    let start_thread =
        |index: usize| ShardThread::start(&format!("shard.{index}"), options[index].clone());
    let threads = (1..osd.shards).map(start_thread).collect::<io::Result<Vec<_>>>()?;

    let shard = Shard::new(options[0].clone())?;
    let outcome = shard.block_on(async {
        let first = open_world(config, disks[0].clone(), pools[0].clone())?;
        let start_shard = |me: Identity, errands: Errands| -> ShardLife<'_> {
            let (config, osd, disk, pool) =
                (config.clone(), osd.clone(), disks[me.shard].clone(), pools[me.shard].clone());
            let life = threads[me.shard - 1].handle().run(move || async move {
                let world = open_world(&config, disk, pool)?;
                let connections = Connections::new(world.network.clone());
                let monitors = Monitors::connect_patiently(&config, connections.clone()).await?;
                run_shard(&config, &osd, me, world, (monitors, connections), errands).await
            });
            Box::pin(async {
                life.await.unwrap_or_else(|| Err(io::Error::other("its thread ended").into()))
            })
        };
        let all: Vec<_> = disks.iter().map(|disk| Rc::new(disk.clone()) as Rc<dyn Disk>).collect();
        supervise(config, osd, &first, &all, start_shard, readable(&signals)).await??;
        tracing::info!("{id} has stopped, as it was told to");
        Ok(())
    });
    if let Err(Error::Device { .. }) = outcome {
        // Dropping a shard waits for its transfers, which a failed drive may never finish.
        std::mem::forget((shard, threads));
    }
    outcome
}

/// The descriptor becomes readable when a signal comes. Threads made later inherit the mask.
/// A signal that was ignored when the process started stays so.
fn catch_signals() -> io::Result<SignalFd> {
    let heeded = [Signal::SIGINT, Signal::SIGTERM].into_iter().filter(|&it| !is_ignored(it as i32));
    let signals = SigSet::from_iter(heeded);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

fn place(osd: &OsdConfig) -> Placement {
    if !osd.pin {
        return Placement::default();
    }
    Placement::choose(&Neighbours::find(&osd.device, osd.listen.ip()), osd.shards)
}

fn open_stretches(osd: &OsdConfig) -> io::Result<Vec<DeviceDisk>> {
    if let Some(bytes) = osd.size_bytes {
        if let Some(folder) = osd.device.parent() {
            std::fs::create_dir_all(folder)?;
        }
        Device::create_file(&osd.device, bytes)?;
    }
    let (device, shards) = (Device::open(&osd.device)?, osd.shards as u64);
    let bytes = device.bytes() / shards / STRETCH_ALIGNMENT_BYTES * STRETCH_ALIGNMENT_BYTES;
    Ok((0..shards).map(|shard| device.disk(shard * bytes..(shard + 1) * bytes)).collect())
}

fn open_world(config: &Config, disk: DeviceDisk, pool: Pool) -> Result<World, Error> {
    let buffers = Buffers::divide(pool);
    let network = config.network(Actor::Osd, &buffers.whole, buffers.network.clone())?;
    Ok(World { network, disk: Rc::new(disk), buffers })
}
