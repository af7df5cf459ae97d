//! What the agents need to know before there is a plan.

use std::path::{Path, PathBuf};

use penstock_cluster::{Config, check_name};
use serde::{Deserialize, Serialize};

use super::plan::Task;
use super::rendezvous::Rendezvous;
use super::{Options, Source, pattern, portable};
use crate::Error;

/// Every node has it, whatever `TMPDIR` says on this one.
const LOCAL_FOLDER: &str = "/tmp";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Brief {
    pub id: String,
    pub config: PathBuf,
    /// That of the mounts and the ranks, whichever the user has for other clusters.
    pub key: PathBuf,
    pub dataset: Option<String>,
    /// The folders that the daemons' files go below. The first has the monitor's.
    pub drives: Vec<PathBuf>,
    pub mount: PathBuf,
    /// That of the job whose kept data this one has, which links in the data may name.
    first_mount: Option<PathBuf>,
    pub read_only: bool,
    pub logs: PathBuf,
    pub interface: Option<String>,
    pub cores: Option<usize>,
    /// The nodes that may be given daemons.
    pub io_nodes: Vec<String>,
    /// Whether the drives hold data that an earlier job has kept.
    pub is_resumed: bool,
}

impl Brief {
    pub fn new(options: &Options, folder: &Rendezvous, io_nodes: &[String]) -> Result<Self, Error> {
        let or = |given: &Option<PathBuf>, default| given.as_deref().map_or(Ok(default), portable);
        let mut brief = Self {
            id: folder.id().into(),
            config: folder.config_file(),
            key: folder.file("keys/admin.key"),
            dataset: None,
            drives: Vec::new(),
            mount: or(&options.mount, usual_mount(folder.id()))?,
            first_mount: None,
            read_only: options.read_only,
            logs: or(&options.logs, folder.file("log"))?,
            interface: options.interface.clone(),
            cores: options.cores,
            io_nodes: io_nodes.into(),
            is_resumed: false,
        };
        match &options.source {
            Source::Scratch(drives) => {
                brief.drives =
                    drives.iter().map(|drive| portable(drive)).collect::<Result<_, _>>()?
            }
            Source::Export(_) => brief.drives = vec![LOCAL_FOLDER.into()],
            Source::Dataset { name, config, .. } => {
                // It goes into the command lines of the job's own processes.
                check_name(name).map_err(|cause| Error::Options(format!("--dataset: {cause}")))?;
                (brief.dataset, brief.config) = (Some(name.clone()), portable(config)?);
                brief.key = folder.file("client.key");
            }
            Source::Kept { .. } => {
                let Self { drives, interface, mount, first_mount, .. } = folder.read()?;
                brief.first_mount = first_mount.or(Some(mount));
                (brief.drives, brief.interface, brief.is_resumed) = (drives, interface, true);
            }
        }
        Ok(brief)
    }

    pub fn load_config(&self) -> Result<Config, Error> {
        let mut config = Config::load(&self.config)?;
        config.security.client_key = Some(self.key.clone());
        Ok(config)
    }

    /// The job's own folder on each of the node's drives.
    pub fn stores(&self, node: &str) -> Vec<PathBuf> {
        let name = format!("penstock-{}-{node}", self.id);
        let drives = self.drives.iter().filter(|_| self.is_io_node(node));
        drives.map(|drive| pattern::expand(drive, node).join(&name)).collect()
    }

    pub fn is_io_node(&self, node: &str) -> bool {
        self.io_nodes.iter().any(|name| name == node)
    }

    pub fn mount_on(&self, node: &str) -> PathBuf {
        pattern::expand(&self.mount, node)
    }

    /// Every path that an application on the node may have known the root by.
    pub fn aliases_on(&self, node: &str) -> Vec<PathBuf> {
        let first = self.first_mount.iter().map(|mount| pattern::expand(mount, node));
        first.chain([self.mount_on(node), usual_mount(&self.id)]).collect()
    }

    /// Where the mount of this task is.
    pub fn point_of(&self, task: Task, node: &str) -> PathBuf {
        match task {
            Task::StagingMount => usual_mount(&format!("{}-{node}-out", self.id)),
            _ => self.mount_on(node),
        }
    }

    /// Where the mount's path differs by node, a link to it that has the same path on all.
    pub fn link(&self) -> Option<PathBuf> {
        pattern::varies(&self.mount).then(|| usual_mount(&self.id))
    }

    pub fn has_usual_mount(&self) -> bool {
        self.mount == usual_mount(&self.id)
    }

    pub fn log_file(&self, node: &str, name: &str) -> PathBuf {
        pattern::expand(&self.logs, node).join(format!("{node}.{name}.log"))
    }
}

fn usual_mount(id: &str) -> PathBuf {
    Path::new(LOCAL_FOLDER).join(format!("penstock-{id}"))
}
