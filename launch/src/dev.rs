//! `dev up` and `dev down`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use penstock_cluster::{Config, keys};

use crate::folder::{CONFIG_FILE, Folder};
use crate::member::{Member, Role};
use crate::startup::Startup;
use crate::{Error, Options, growth, options, proxies};

const HEAD_BYTES: usize = 64 << 10;

pub struct Started {
    pub config: Config,
    /// The names of the daemons that were not running before.
    pub daemons: Vec<String>,
}

impl Started {
    fn of(folder: &Folder, members: &[Member]) -> Result<Self, Error> {
        let daemons = members.iter().map(Member::to_string).collect();
        Ok(Self { config: folder.config()?, daemons })
    }
}

/// Makes a cluster in `path` if there is none, and starts those of its daemons that are not running,
/// as processes of `program`. Then adds the daemons that `options` have beyond the cluster's.
/// Returns once all serve. If it fails, what it was starting is stopped.
pub fn up(program: &Path, path: &Path, options: &Options) -> Result<Started, Error> {
    options.check()?;
    let folder = Folder::lock(path)?;
    if folder.config_file().exists() {
        let config = folder.config()?;
        options.agree_with(&config)?;
        let (mut members, map) = Startup::new(program, &folder, &config).run()?;
        members.extend(growth::grow(program, &folder, options, &config, &map)?);
        members.extend(proxies::grow(program, &folder, options)?);
        return Started::of(&folder, &members);
    }

    let text = options.configuration(&options.monitor_addresses()?)?;
    let draft = options::parse_draft(&text)?;
    let files = data_files(&folder, &draft);
    if let Some(leftover) = files.iter().find(|file| file.exists()) {
        return Err(Error::Leftover(leftover.clone()));
    }
    for parent in files.iter().filter_map(|file| file.parent()) {
        fs::create_dir_all(parent).map_err(Error::at("make", parent))?;
    }
    folder.write_config(&text)?;
    let (config, heads) = (folder.config()?, device_heads(&options.devices));
    keys::make_first(&config.security.keys).map_err(Error::at("make", &config.security.keys))?;
    let outcome = Startup::new(program, &folder, &config).run();
    // A cluster that never served holds nothing, and would only contradict the corrected flags.
    // It stays, though, if a device has been formatted for it.
    if outcome.is_err() && device_heads(&options.devices) == heads {
        for file in files.into_iter().chain([folder.config_file()]) {
            let _ = fs::remove_file(file);
        }
    }
    Started::of(&folder, &outcome?.0)
}

/// The files that the daemons of a new cluster will make.
fn data_files(folder: &Folder, config: &Config) -> Vec<PathBuf> {
    let stores =
        config.osds.iter().filter(|osd| osd.size_bytes.is_some()).map(|osd| osd.device.clone());
    let maps = config.monitors.iter().map(|monitor| monitor.data.join(penstock_monitor::MAP_FILE));
    stores.chain(maps).map(|file| folder.path.join(file)).collect()
}

/// The first bytes of each device, which formatting changes.
fn device_heads(devices: &[PathBuf]) -> Vec<Option<Vec<u8>>> {
    let head = |device| {
        let mut head = vec![0; HEAD_BYTES];
        // Without the flag, opening a named pipe would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(device).ok()?;
        file.read_exact_at(&mut head, 0).ok().map(|()| head)
    };
    devices.iter().map(head).collect()
}

/// Stops the daemons of the cluster in `path`, and says how many were running. Its data stays.
pub fn down(path: &Path) -> Result<usize, Error> {
    if !path.join(CONFIG_FILE).exists() && !path.join("run/lock").exists() {
        return Err(Error::NoCluster(path.into()));
    }
    let folder = Folder::lock(path)?;
    let recorded = folder.recorded_members()?;
    let (mut stopped, mut outcomes) = (0, Vec::new());
    // Proxies go before they can miss an OSD, and OSDs while there is a monitor to take leave of.
    for role in [Role::Proxy, Role::Osd, Role::Monitor] {
        let members = || recorded.iter().copied().filter(|member| member.role() == role);
        let processes = members().filter_map(|member| folder.process(member));
        for process in processes.filter(|process| process.is_running()) {
            // So that they end side by side. `stop` meets any error again.
            let _ = process.terminate();
            stopped += 1;
        }
        outcomes.extend(members().map(|member| folder.stop(member)));
    }
    outcomes.into_iter().collect::<Result<(), _>>().map(|()| stopped)
}
