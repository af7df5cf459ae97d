//! Fills one directory of a `penstock dev up` cluster, lists it, looks up a sample, and empties it.
//! After each step it prints the rate, and the most memory that each proxy has had so far.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, fs, process};

use futures::{StreamExt, TryStreamExt, stream};
use penstock_client::files::{FileSystem, Name};
use penstock_client::{self as client, Objects};
use penstock_cluster::{Actor, Config};
use penstock_p9p::{Cookie, Credentials, Inode, Node, OpenFlags, Removal};
use penstock_runtime::{Pool, Shard, ShardOptions, random};

const USAGE: &str = "usage: large_directory CLUSTER_DIR FILES";
const CALLS_AT_ONCE: usize = 128;
const MAX_SAMPLE: u64 = 100_000;
const ENTRIES_PER_PAGE: u16 = 1024;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn main() -> Outcome {
    let [_, cluster, files] = Vec::from_iter(env::args()).try_into().map_err(|_| USAGE)?;
    let (cluster, files) = (PathBuf::from(cluster), files.parse().map_err(|_| USAGE)?);
    let config = Config::load(&cluster.join("cluster.toml"))?;
    let name = &config.filesystems.first().ok_or("the cluster has no file system")?.name;
    let pool = Pool::new(config.client.pool_bytes)?;
    Shard::new(ShardOptions { pool: None, core: None, backend: config.backend })?.block_on(async {
        let network = config.network(Actor::Client, &pool, pool.clone())?;
        let filesystem = FileSystem::open(Objects::connect(&config, network).await?, name).await?;
        run(&filesystem, files, |step, count, begun| {
            let rate = count as f64 / begun.elapsed().as_secs_f64();
            let peaks = config.proxies.iter().map(|proxy| peak_mib(&cluster, proxy.id.0));
            let peaks: Vec<_> = peaks.collect::<Outcome<_>>()?;
            println!("{step:8}{count:9} at {rate:7.0} a second; proxies' peak RSS {peaks:?} MiB");
            Ok(())
        })
        .await
    })
}

async fn run(
    filesystem: &FileSystem,
    files: u64,
    report: impl Fn(&str, u64, Instant) -> Outcome,
) -> Outcome {
    let caller = &Credentials::new(0, 0);
    let top = Name::new(filesystem.root(), format!("large.{}", process::id()).as_bytes())?;
    let node = Node::Directory { permissions: 0o755 };
    let directory = filesystem.make(caller, top.clone(), node).await?.inode;
    let name = |number: u64| Name::new(directory, format!("file.{number}").as_bytes());
    report("start", 0, Instant::now())?;

    let begun = Instant::now();
    let flags = OpenFlags::WRITE_ONLY | OpenFlags::EXCLUSIVE;
    repeat(files, async |n| filesystem.create(caller, name(n)?, 0o644, flags).await?.close().await)
        .await?;
    report("create", files, begun)?;

    let begun = Instant::now();
    let listed = count_entries(filesystem, caller, directory).await?;
    if listed != files + 2 {
        return Err(format!("{files} files were made, but {listed} entries were listed").into());
    }
    report("list", files, begun)?;

    let (begun, sample) = (Instant::now(), files.min(MAX_SAMPLE));
    repeat(sample, async |_| filesystem.lookup(caller, name(random() % files)?).await.map(drop))
        .await?;
    report("stat", sample, begun)?;

    let begun = Instant::now();
    repeat(files, async |n| filesystem.remove(caller, name(n)?, Removal::NonDirectory).await)
        .await?;
    filesystem.remove(caller, top, Removal::Directory).await?;
    report("remove", files, begun)
}

async fn repeat(
    count: u64,
    call: impl AsyncFn(u64) -> Result<(), client::Error>,
) -> Result<(), client::Error> {
    stream::iter(0..count)
        .map(Ok)
        .try_for_each_concurrent(CALLS_AT_ONCE, |number| call(number))
        .await
}

async fn count_entries(
    filesystem: &FileSystem,
    caller: &Credentials,
    directory: Inode,
) -> Outcome<u64> {
    let (mut after, mut count) = (Cookie::START, 0);
    loop {
        let page = filesystem.list(caller, directory, after, ENTRIES_PER_PAGE).await?;
        count += page.entries.len() as u64;
        match page.entries.last() {
            Some(last) if !page.is_last => after = last.cookie,
            _ => return Ok(count),
        }
    }
}

fn peak_mib(cluster: &Path, proxy: u32) -> Outcome<u64> {
    let pid = fs::read_to_string(cluster.join(format!("run/proxy.{proxy}.pid")))?;
    let status = fs::read_to_string(format!("/proc/{}/status", pid.trim()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.ok_or("the kernel does not tell a process's peak memory")?.trim().parse::<u64>()? >> 10)
}
