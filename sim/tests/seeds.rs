//! The seeds that every change must pass, and the proof that seeds can fail.

use std::collections::BTreeSet;
use std::process::{Command, Output};

use penstock_sim::Fault;

const OBJECT_SEEDS: &str = "0..100";
const FILE_SEEDS: &str = "0..8";
/// A planted defect must be found among so many seeds.
const SEARCH_LIMIT: u64 = 200;

const STALE: &str = "no order gets past";
const LOST: &str = "write is lost";
const WRONG_NAMES: &str = "not linearizable: names";
/// An entry leads to no file.
const BROKEN_NAMES: &str = "Input/output error";
const WRONG_BYTES: &str = "no edit that stands explains";

const RECOVERIES: [&str; 19] = [
    "objects_recovered",
    "objects_backfilled",
    "entries_rolled_back",
    "catch_up_entries_pulled",
    "catch_up_entries_pushed",
    "objects_repaired",
    "objects_scrubbed",
    "objects_purged",
    "groups_split",
    "lease_waits",
    "sim_changes_in_doubt",
    "sim_retries_too_late",
    "stripe_reads",
    "reads_decoded",
    "reads_hedged",
    "stages_rolled_forward",
    "stages_rolled_back",
    "lag_refusals",
    "sim_writes_synced",
];

const FILE_WORK: [&str; 10] = [
    "directories_spread",
    "files_reclaimed",
    "joint_commits",
    "joint_retries",
    "table_reads",
    "sim_cycles_refused",
    "sim_directories_listed",
    "sim_file_appends",
    "sim_locked_increments",
    "sim_removed_files_read",
];

fn simulator(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_penstock-sim")).args(arguments).output().unwrap()
}

fn report(output: &Output) -> &str {
    str::from_utf8(&output.stdout).unwrap()
}

fn assert_exercised(arguments: &[&str], faults: impl Fn(&Fault) -> bool, counters: &[&str]) {
    let output = simulator(&[arguments, &["--jobs", "2"]].concat());
    let report = report(&output);
    assert!(output.status.success(), "{report}");
    let rows = report.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let exercised: BTreeSet<_> =
        rows.filter(|row| row.len() == 3 && row[1] != "0").map(|row| row[0]).collect();
    let faults = Fault::ALL.into_iter().filter(faults).map(|fault| fault.counter().0);
    let expected = faults.map(|name| -> &str { name }).chain(counters.iter().copied());
    let missed: Vec<_> = expected.filter(|name| !exercised.contains(name)).collect();
    assert!(missed.is_empty(), "no seed exercised {missed:?}");
}

#[test]
fn the_fixed_seeds_pass_and_exercise_every_fault_and_every_recovery() {
    let seeds = ["--seeds", OBJECT_SEEDS, "--workload", "objects"];
    assert_exercised(&seeds, |fault| !fault.needs_files(), &RECOVERIES);
    // A mixed seed seldom loses a PROAR write.
    let straggling =
        ["--seeds", "0..12", "--workload", "objects", "--pool", "proar", "--only", "straggle"];
    assert_exercised(&straggling, |&fault| fault == Fault::Straggle, &["sim_writes_lost"]);
}

#[test]
fn the_fixed_file_seeds_pass_and_exercise_every_fault_of_a_file_system() {
    let seeds = ["--seeds", FILE_SEEDS, "--workload", "files"];
    assert_exercised(&seeds, |&fault| fault.needs_files() && fault != Fault::Exile, &FILE_WORK);
    // It is too rare to count on.
    assert_exercised(&["--seeds", "0..2", "--only", "exile"], |&it| it == Fault::Exile, &[]);
}

#[test]
fn a_seed_gives_one_digest_traced_or_not_and_another_seed_another() {
    let (plain, traced) = (simulator(&["--seeds", "0..4"]), simulator(&["--seeds", "0..4", "-vv"]));
    assert_eq!(report(&plain), report(&traced));
    assert!(str::from_utf8(&traced.stderr).unwrap().contains("osd.0"));
    let digests = report(&plain).lines().filter_map(|line| Some(line.split_once("digest")?.1));
    assert_eq!(digests.collect::<BTreeSet<_>>().len(), 4);
}

#[test]
fn a_range_without_seeds_is_refused() {
    for (seeds, cause) in [("5..5", "no seed in that range"), ("many", "is not a seed")] {
        let output = simulator(&["--seeds", seeds]);
        assert_eq!(output.status.code(), Some(2));
        assert!(str::from_utf8(&output.stderr).unwrap().contains(cause));
    }
}

#[test]
fn a_fault_of_file_systems_is_refused_for_objects() {
    let output = simulator(&["--seeds", "0", "--workload", "objects", "--only", "depose"]);
    assert_eq!(output.status.code(), Some(2));
    assert!(str::from_utf8(&output.stderr).unwrap().contains("pass --workload files"));
}

fn assert_found(defect: &str, pool: &str, fault: &str, symptoms: &[&str]) {
    let focus = ["--workload", "objects", "--pool", pool, "--only", fault];
    search(defect, &focus, 0, symptoms);
}

/// These seeds are dear, so the search begins at a `likely` one.
fn assert_found_in_files(defect: &str, fault: &str, likely: u64, symptoms: &[&str]) {
    let focus = ["--workload", "files", "--pool", "replicated", "--only", fault];
    search(defect, &focus, likely, symptoms);
}

/// The defect must show one of its `symptoms`, in a seed that passes without it.
fn search(defect: &str, focus: &[&str], first_seed: u64, symptoms: &[&str]) {
    let finds_it = |seed: u64| {
        let seed = seed.to_string();
        let sound = [&["--seeds", &seed], focus].concat();
        let planted = simulator(&[&sound[..], &["--plant", defect]].concat());
        symptoms.iter().any(|it| report(&planted).contains(it))
            && simulator(&sound).status.success()
    };
    assert!(
        (first_seed..first_seed + SEARCH_LIMIT).any(finds_it),
        "{SEARCH_LIMIT} seeds miss {defect}"
    );
}

#[test]
fn a_removed_flush_is_found() {
    assert_found("no-flush", "replicated", "blackout", &[STALE, LOST, "of the store is damaged"]);
}

#[test]
fn an_early_acknowledgement_is_found() {
    assert_found("early-ack", "replicated", "power-cut", &[STALE, LOST]);
}

#[test]
fn a_missing_epoch_check_is_found() {
    assert_found("no-epoch-check", "replicated", "island", &[STALE, LOST]);
}

#[test]
fn a_read_without_a_lease_is_found() {
    assert_found("no-lease", "replicated", "island", &[STALE]);
}

#[test]
fn a_coded_write_without_staging_is_found() {
    assert_found("no-staging", "coded", "straggle", &[STALE, LOST, "is not the parity"]);
}

#[test]
fn a_silent_rollback_is_found() {
    assert_found("silent-rollback", "proar", "straggle", &[STALE, LOST]);
}

#[test]
fn a_proxy_without_a_lease_is_found() {
    assert_found_in_files("no-proxy-lease", "depose", 2, &[WRONG_NAMES, BROKEN_NAMES]);
}

#[test]
fn a_forgotten_prepared_part_is_found() {
    assert_found_in_files("forgotten-part", "break-joint", 0, &[WRONG_NAMES, BROKEN_NAMES]);
}

#[test]
fn a_joint_transaction_without_pins_is_found() {
    assert_found_in_files("no-pins", "add-districts", 1, &[WRONG_NAMES, BROKEN_NAMES]);
}

#[test]
fn a_change_that_is_made_twice_is_found() {
    assert_found_in_files("forgotten-answers", "drop-connections", 1, &[WRONG_NAMES]);
}

#[test]
fn a_truncation_that_cuts_nothing_is_found() {
    assert_found_in_files("no-cut", "kill-proxy", 0, &[WRONG_BYTES]);
}

#[test]
fn a_size_that_is_not_recovered_is_found() {
    assert_found_in_files("no-size-recovery", "kill-client", 2, &["its objects reach"]);
}

#[test]
fn a_file_that_is_reclaimed_while_open_is_found() {
    assert_found_in_files("early-reclaim", "add-districts", 0, &[WRONG_BYTES, "Stale file handle"]);
}

#[test]
fn a_file_that_is_never_reclaimed_is_found() {
    assert_found_in_files("no-reclaim", "add-districts", 0, &["leaked space", "fs check"]);
}

#[test]
fn a_lock_that_is_granted_twice_after_a_fail_over_is_found() {
    assert_found_in_files("no-lock-grace", "depose", 2, &["a lock is broken"]);
}
