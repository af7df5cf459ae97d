//! Dividing a node's processors between the daemons and the ranks.

use std::collections::BTreeMap;
use std::fs;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::rendezvous::Rendezvous;
use crate::Error;

/// The physical cores that this process may run on, each as its processors.
pub(super) fn available() -> Result<Vec<Vec<usize>>, Error> {
    let allowed = sched_getaffinity(None)
        .map_err(|errno| Error::doing("find this process's processors")(errno.into()))?;
    let mut cores = BTreeMap::<_, Vec<_>>::new();
    for cpu in members(&allowed) {
        let siblings = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        cores.entry(fs::read_to_string(siblings).map_err(|_| cpu)).or_default().push(cpu);
    }
    let mut cores: Vec<_> = cores.into_values().collect();
    cores.sort();
    Ok(cores)
}

/// Takes the last `count` cores, since ranks are dealt out from the first, and notes them in the
/// folder for [`left_to_ranks`].
pub(super) fn set_aside(count: usize, folder: &Rendezvous, node: &str) -> Result<CpuSet, Error> {
    let cores = available()?;
    let Some(first) = cores.len().checked_sub(count) else {
        return Err(Error::Job(format!(
            "--cores {count} is more than the {} that the job has here; ask for fewer",
            cores.len()
        )));
    };
    let cpus = cores[first..].concat();
    let words: Vec<_> = cpus.iter().map(usize::to_string).collect();
    folder.put(&file_name(node), &words.join(" "), 0o600)?;
    Ok(set_of(cpus))
}

/// The processors of a process without those set aside on its node, unless that leaves it none.
pub(super) fn left_to_ranks(
    process: Option<Pid>,
    folder: &Rendezvous,
    node: &str,
) -> Option<CpuSet> {
    let words = fs::read_to_string(folder.file(&file_name(node))).ok()?;
    let taken: Vec<usize> = words.split(' ').flat_map(str::parse).collect();
    let allowed = sched_getaffinity(process).ok()?;
    Some(set_of(members(&allowed).filter(|cpu| !taken.contains(cpu)))).filter(|set| set.count() > 0)
}

fn file_name(node: &str) -> String {
    format!("{node}.cores")
}

fn members(set: &CpuSet) -> impl Iterator<Item = usize> {
    (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu))
}

fn set_of(cpus: impl IntoIterator<Item = usize>) -> CpuSet {
    let mut set = CpuSet::new();
    cpus.into_iter().for_each(|cpu| set.set(cpu));
    set
}
