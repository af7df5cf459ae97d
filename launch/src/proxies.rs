//! Giving a local cluster more proxies, and its file system more districts.
//!
//! The configuration changes first and in one piece. Every start then brings the map into line with
//! it, since monitors that are running have not read it.

use std::path::Path;

use penstock_cluster::protocol::Refusal;
use penstock_cluster::{
    ClusterMap, Config, MAX_DISTRICTS, MonitorError, Monitors, Order, ProxyId, text,
};

use crate::folder::Folder;
use crate::member::Member;
use crate::readiness::patiently;
use crate::startup::Startup;
use crate::{Error, Options, options, tables};

/// How many proxies a cluster has, and how many districts its first file system.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Staff {
    pub proxies: usize,
    pub districts: usize,
}

impl Staff {
    pub fn of(config: &Config) -> Self {
        let districts = config.filesystems.first().map_or(0, |first| first.districts.into());
        Self { proxies: config.proxies.len(), districts }
    }

    pub fn standbys(self) -> usize {
        self.proxies.saturating_sub(self.districts)
    }

    /// What the flags make of it. Districts never get fewer.
    pub fn with(self, proxies: Option<usize>, standbys: Option<usize>) -> Result<Self, Error> {
        let (proxies, standbys) =
            (proxies.unwrap_or(self.proxies), standbys.unwrap_or(self.standbys()));
        if (proxies, standbys) == (self.proxies, self.standbys()) {
            return Ok(self);
        }
        let cause = match proxies.saturating_sub(standbys) {
            0 => format!("--standbys {standbys} leaves no proxy to serve; give more --proxies"),
            districts if districts > usize::from(MAX_DISTRICTS) => format!(
                "a file system has at most {MAX_DISTRICTS} districts; give --standbys {} or more",
                proxies - usize::from(MAX_DISTRICTS)
            ),
            districts => return Ok(Self { proxies, districts: districts.max(self.districts) }),
        };
        Err(Error::Options(cause))
    }
}

/// Adds the proxies and districts that `options` have beyond the cluster's, and returns the former.
pub(crate) fn grow(
    program: &Path,
    folder: &Folder,
    options: &Options,
) -> Result<Vec<Member>, Error> {
    let config = folder.config()?;
    let had = Staff::of(&config);
    let wanted = had.with(options.proxies, options.standbys)?;
    if wanted == had {
        return Ok(Vec::new());
    }
    let before = text::read(&config.file).map_err(Error::at("read", &config.file))?;
    let mut after = match had.districts {
        0 => before + &tables::filesystem(wanted.districts),
        _ => tables::with_districts(&before, wanted.districts).ok_or_else(|| {
            Error::Options(format!("{} has no line [[filesystem]] to edit", config.file.display()))
        })?,
    };
    let unused = (0..).map(ProxyId).filter(|&id| config.proxy(id).is_err());
    let table = |id| tables::proxy(id, config.monitors[0].listen.ip());
    after.extend(unused.take(wanted.proxies - had.proxies).map(table));
    options::parse_draft(&after)?;
    folder.write_config(&after)?;
    Ok(Startup::new(program, folder, &folder.config()?).run()?.0)
}

/// The orders that give the map the configuration's proxies, file systems and districts.
pub(crate) fn arrears(config: &Config, map: &ClusterMap) -> Vec<Order> {
    let proxies = config.proxies.iter().map(|proxy| proxy.id);
    let proxies = proxies.filter(|id| !map.proxies.contains_key(id)).map(Order::AddProxy);
    let filesystems = config.filesystems.iter().filter_map(|spec| {
        let (filesystem, districts) = (spec.name.clone(), spec.districts);
        match map.filesystem_named(&filesystem) {
            None => Some(Order::CreateFilesystem(spec.clone())),
            Some(found) => (found.district_count() < districts)
                .then_some(Order::SetDistricts { filesystem, districts }),
        }
    });
    proxies.chain(filesystems).collect()
}

/// A file system that cannot be made, as for want of its pool, keeps no daemon from starting.
pub(crate) async fn settle(monitors: &Monitors, arrears: &[Order]) -> Result<(), MonitorError> {
    for order in arrears {
        match patiently(async || monitors.order(order.clone()).await).await {
            Err(MonitorError::Refused(Refusal::Invalid(cause))) => {
                tracing::warn!("cannot {order}: {cause}");
            }
            outcome => drop(outcome?),
        }
    }
    Ok(())
}
