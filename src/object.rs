//! `penstock object`

use std::cell::OnceCell;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use penstock_auth::Access;
use penstock_client::{Errno, Error, Objects};
use penstock_cluster::{ClusterMap, Config, GroupId, OsdId, Scheme, shown};
use penstock_liop::{
    Fid, Guard, MAX_NAME_BYTES, Mutation, ObjectName, Operation, PoolId, Query, Stat,
};
use penstock_runtime::{Buffer, Pool};
use penstock_transport::MAX_PAYLOAD_BYTES;
use serde_json::{Value, json};

use crate::group::{self, Placement};
use crate::session::with_objects;
use crate::{auth, output, wait};

const CHUNKS_IN_FLIGHT: usize = 3;
/// A pipe can block this thread for any time, and a chunk in flight meanwhile would time out.
const CHUNKS_BESIDE_A_PIPE: usize = 1;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Store a file, or standard input for "-". Up to 4 MiB replaces the old object atomically
    Put(Transfer),
    /// Fetch an object into a file, or to standard output for "-"
    Get(Transfer),
    /// List a pool's objects
    Ls { pool: String },
    /// Remove an object
    Rm(Target),
    /// Show an object's size and version
    Stat(Target),
    /// Show the group that a name leads to, with its holders and targets, and its ring or shares
    Map(Target),
}

#[derive(clap::Args)]
struct Target {
    pool: String,
    name: OsString,
}

#[derive(clap::Args)]
struct Transfer {
    #[command(flatten)]
    target: Target,
    file: PathBuf,
}

impl Action {
    /// Its pool, and the right that it takes there.
    fn need(&self) -> (&str, Access) {
        match self {
            Self::Put(Transfer { target, .. }) | Self::Rm(target) => (&target.pool, Access::Write),
            Self::Get(Transfer { target, .. }) | Self::Stat(target) | Self::Map(target) => {
                (&target.pool, Access::Read)
            }
            Self::Ls { pool } => (pool, Access::Read),
        }
    }
}

pub fn run(args: Args, config: &Config) -> Result<()> {
    with_objects(config, async |objects, buffers| {
        let outcome = carry_out(&args, objects.clone(), &buffers).await;
        auth::explain_refusal(outcome, config, &objects.monitors().map(), args.action.need())
    })
}

async fn carry_out(args: &Args, objects: Objects, buffers: &Pool) -> Result<()> {
    match &args.action {
        Action::Put(Transfer { target, file }) => {
            Object::new(objects.on_all_holders(), target)?.put(file, buffers).await
        }
        Action::Get(Transfer { target, file }) => Object::new(objects, target)?.get(file).await,
        Action::Rm(target) => Object::new(objects.on_all_holders(), target)?.remove().await,
        Action::Stat(target) => {
            let object = Object::new(objects, target)?;
            let stat = object.stat().await?;
            if args.json {
                output::json(&to_json(&object.name, stat))
            } else {
                print(&[(object.name, stat)])
            }
        }
        Action::Ls { pool } => {
            let listing = objects.list(objects.pool_named(pool)?, None, None).try_collect();
            let explain = || {
                tracing::warn!("waiting for the groups of {pool}; see \"penstock group ls\"");
            };
            let mut found: Vec<_> = wait::explaining(listing, explain).await?;
            found.sort_by(|a, b| a.0.cmp(&b.0));
            if args.json {
                output::json(&found.iter().map(|(name, stat)| to_json(name, *stat)).collect())
            } else {
                print(&found)
            }
        }
        Action::Map(target) => {
            let (map, object) = (objects.monitors().map(), Object::new(objects, target)?);
            let group =
                map.group_of(object.pool, &object.name).context("the pool has no groups")?;
            let whereabouts = Whereabouts { map: &map, group };
            if args.json { output::json(&whereabouts.to_json()) } else { whereabouts.print() }
        }
    }
}

/// A name as `ls` prints it, so a file's object is its fid in brackets.
fn parse_name(text: &OsStr) -> ObjectName {
    let fid = || {
        let fields = text.to_str()?.strip_prefix("[0x")?.strip_suffix(']')?.split(":0x");
        let numbers: Option<Vec<_>> =
            fields.map(|field| u64::from_str_radix(field, 16).ok()).collect();
        let [file, object, generation] = numbers?[..] else { return None };
        Some(Fid { file, object: object.try_into().ok()?, generation: generation.try_into().ok()? })
    };
    fid().map_or_else(|| ObjectName::named(text.as_bytes()), ObjectName::File)
}

fn to_json(name: &ObjectName, stat: Stat) -> Value {
    json!({ "name": output::object_to_json(name), "size": stat.size, "version": stat.version.to_string() })
}

fn print(objects: &[(ObjectName, Stat)]) -> Result<()> {
    let printable = |name: &ObjectName| match name {
        ObjectName::Named(bytes) => shown::name(bytes),
        ObjectName::File(_) => name.to_string(),
    };
    let row = |(name, stat): &(ObjectName, Stat)| {
        [printable(name), stat.size.to_string(), stat.version.to_string()]
    };
    output::table(["NAME", "SIZE", "VERSION"], objects.iter().map(row))
}

struct Whereabouts<'a> {
    map: &'a ClusterMap,
    group: GroupId,
}

impl Whereabouts<'_> {
    /// The first target of each role of a PROAR group.
    fn ring(&self) -> Option<Vec<OsdId>> {
        let pool = self.map.pool(self.group.pool).filter(|pool| pool.scheme == Scheme::Proar)?;
        let role = |role| GroupId::new(pool.id, self.group.number(), role);
        (0..pool.roles()).map(|it| self.map.targets(role(it)).first().copied()).collect()
    }

    fn to_json(&self) -> Value {
        let mut json = Placement::of(self.map, self.group).to_json();
        json["epoch"] = json!(self.map.epoch);
        if let Some(ring) = self.ring() {
            json["role"] = json!(self.group.role());
            json["ring"] = ring.iter().map(|osd| osd.0).collect();
        }
        json
    }

    fn print(&self) -> Result<()> {
        Placement::print([Placement::of(self.map, self.group)])?;
        let Some(ring) = self.ring() else { return Ok(()) };
        output::line(format_args!("Role {} of the ring {}", self.group.role(), output::words(ring)))
    }
}

struct Object<'a> {
    objects: Objects,
    target: &'a Target,
    pool: PoolId,
    name: ObjectName,
    /// Set once the user has been told what is being waited for.
    told: OnceCell<()>,
}

impl<'a> Object<'a> {
    fn new(objects: Objects, target: &'a Target) -> Result<Self> {
        ensure!(
            (1..=MAX_NAME_BYTES).contains(&target.name.len()),
            "an object's name has 1 to {MAX_NAME_BYTES} bytes"
        );
        let (pool, name) = (objects.pool_named(&target.pool)?, parse_name(&target.name));
        Ok(Self { objects, target, pool, name, told: OnceCell::new() })
    }

    async fn operate(&self, operation: Operation) -> Result<penstock_liop::Outcome> {
        let outcome = self.objects.operate(self.pool, &self.name, operation);
        wait::explaining(outcome, || self.tell_of_wait()).await.map_err(|error| self.explain(error))
    }

    fn tell_of_wait(&self) {
        let map = self.objects.monitors().map();
        let Some(group) = map.group_of(self.pool, &self.name) else { return };
        self.told.get_or_init(|| match group::waits_for(&map, group) {
            Some(need) => tracing::warn!(
                "waiting for the group {group}, which is {} and needs {need}",
                map.condition(group)
            ),
            None => tracing::warn!(
                "waiting for the group {group} to answer, on {}",
                output::words(map.holders(group))
            ),
        });
    }

    fn explain(&self, error: Error) -> anyhow::Error {
        let Target { pool, name } = self.target;
        match error.errno() {
            Errno::ENOENT => anyhow!("pool {pool} has no object {name:?}"),
            Errno::ECANCELED => {
                anyhow!("object {name:?} changed while it was being read; try again")
            }
            _ => anyhow!(error).context(format!("object {name:?} in pool {pool}")),
        }
    }

    async fn stat(&self) -> Result<Stat> {
        let stat = self.objects.stat(self.pool, &self.name);
        let stat = wait::explaining(stat, || self.tell_of_wait()).await;
        stat.and_then(|stat| stat.ok_or(Errno::ENOENT.into())).map_err(|error| self.explain(error))
    }

    async fn remove(&self) -> Result<()> {
        self.operate(Operation::mutate([Mutation::Remove]).only_if(Guard::Exists)).await.map(drop)
    }

    async fn put(&self, file: &Path, buffers: &Pool) -> Result<()> {
        let unreadable = || format!("cannot read {}", file.display());
        let mut source: Box<dyn Read> = if file == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(file).with_context(unreadable)?)
        };
        let mut next_chunk = async || {
            fill(buffers.allocate(MAX_PAYLOAD_BYTES).await, &mut source).with_context(unreadable)
        };

        let first = next_chunk().await?.freeze();
        let mut offset = first.len() as u64;
        let mut ended = first.len() < MAX_PAYLOAD_BYTES;
        self.operate(Operation::mutate([Mutation::Remove]).write(0, first)).await?;
        let is_regular = file != Path::new("-") && file.is_file();
        let depth = if is_regular { CHUNKS_IN_FLIGHT } else { CHUNKS_BESIDE_A_PIPE };
        let mut writes = stream::FuturesUnordered::new();
        while !ended {
            if writes.len() == depth {
                writes.try_next().await?;
            }
            let chunk = next_chunk().await?.freeze();
            ended = chunk.len() < MAX_PAYLOAD_BYTES;
            writes.push(self.operate(Operation::mutate([]).write(offset, chunk)));
            offset += MAX_PAYLOAD_BYTES as u64;
        }
        writes.try_for_each(async |_| Ok(())).await
    }

    /// A regular file is replaced only once the whole object has arrived.
    async fn get(&self, file: &Path) -> Result<()> {
        let stat = self.stat().await?;
        let unwritable = || format!("cannot write {}", file.display());
        if file == Path::new("-") {
            return self.copy(stat, CHUNKS_BESIDE_A_PIPE, &mut io::stdout()).await;
        }
        let existing = file.metadata().ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return self
                .copy(stat, CHUNKS_BESIDE_A_PIPE, &mut File::create(file).with_context(unwritable)?)
                .await;
        }
        let path =
            file.canonicalize().or_else(|_| std::path::absolute(file)).with_context(unwritable)?;
        let permissions =
            existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
        let draft = tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(path.parent().unwrap_or(&path));
        let mut draft = draft.with_context(unwritable)?;
        self.copy(stat, CHUNKS_IN_FLIGHT, &mut draft).await?;
        draft.persist(&path).map(drop).with_context(unwritable)
    }

    async fn copy(&self, stat: Stat, depth: usize, into: &mut impl Write) -> Result<()> {
        let read = |offset| {
            let read = Operation::query([Query::Read { offset, len: MAX_PAYLOAD_BYTES as u32 }]);
            self.operate(read.only_if(Guard::VersionIs(stat.version)))
        };
        let mut chunks =
            stream::iter((0..stat.size).step_by(MAX_PAYLOAD_BYTES)).map(read).buffered(depth);
        while let Some(outcome) = chunks.try_next().await? {
            let data = outcome.reads().next().unwrap_or_default().into_bytes();
            match into.write_all(&data).and_then(|()| into.flush()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                written => written.context("cannot write the object out")?,
            }
        }
        Ok(())
    }
}

/// Reads until the buffer is full or the source ends, and cuts the buffer to what was read.
fn fill(mut buffer: Buffer, source: &mut impl Read) -> io::Result<Buffer> {
    let len = io::copy(&mut source.take(buffer.len() as u64), &mut &mut buffer[..])?;
    buffer.truncate(len as usize);
    Ok(buffer)
}
