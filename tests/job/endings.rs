//! However a job ends, its status is passed on and nothing is left.

use crate::harness::{assert_contains, wait_for};
use crate::site::{Job, SCRATCH, Site, marked};

/// Its ranks have written, and hold their files open.
fn busy_job<'a>(site: &'a Site, flags: &str, prefix: &str) -> Job<'a> {
    let job = site.submit(
        &format!("-N3 {flags}"),
        &format!(
            r#"{prefix} penstock job run {SCRATCH} -- srun bash -c '
               exec >$PENSTOCK_MOUNT/$SLURM_PROCID; head -c 3M /dev/zero
               touch up.$SLURM_JOB_ID.$SLURM_PROCID; exec sleep 600'"#
        ),
    );
    (0..3).for_each(|rank| site.await_file(&format!("up.{}.{rank}", job.id)));
    job
}

#[test]
fn scancel_leaves_nothing() {
    let site = Site::start();
    for prefix in ["", "exec"] {
        let job = busy_job(&site, "", prefix);
        job.cancel("");
        job.wait();
        site.await_nothing_left();
    }
}

#[test]
fn the_time_limit_leaves_nothing() {
    let site = Site::start();
    let job = busy_job(&site, "--time=10", "");
    // Slurm looks at time limits every 30 s.
    site.sh(&format!("scontrol update job {} EndTime=now", job.id));
    job.wait();
    assert_contains(&site.sh(&format!("scontrol show job {}", job.id)), "JobState=TIMEOUT");
    site.await_nothing_left();
}

#[test]
fn a_script_that_ends_without_stop_leaves_nothing() {
    let site = Site::start();
    site.batch(&format!("penstock job start {SCRATCH}; echo data >mnt/n2/file"));
    site.await_nothing_left();
}

#[test]
fn a_launcher_that_is_killed_leaves_nothing_while_the_allocation_goes_on() {
    let site = Site::start();
    let job = site.submit("-N3", &format!(
        "penstock job run {SCRATCH} -- sh -c 'echo data >mnt/n2/file; kill -KILL $PPID; exec sleep 600' ||
             touch killed
         exec sleep 601"
    ));
    site.await_file("killed");
    let is_only_script = |left: String| left.lines().count() == 1 && left.ends_with("sleep 601\n");
    wait_for("the job's remains to go", || is_only_script(site.remains()).then_some(()));
    job.cancel("");
}

#[test]
fn slurms_warning_signals_reach_the_ranks_and_spare_the_storage_though_squeue_fails_at_first() {
    let site = Site::bare().with_slurm(3, &["KillWait=6"]);
    let path = site.before_squeue("! mkdir ~/failed || exit 1");
    let job = site.submit("-N3", &format!(
        r#"{path} penstock job run {SCRATCH} -- srun bash -c '
               for signal in USR1 TERM; do
                   trap "echo $signal >>$PENSTOCK_MOUNT/$SLURM_PROCID; touch $signal.$SLURM_PROCID" $signal
               done
               touch up.$SLURM_PROCID; until [ -e go ]; do sleep 0.1; done
               echo saved $(cat $PENSTOCK_MOUNT/[012])'"#
    ));
    let await_all = |name| (0..3).for_each(|rank| site.await_file(&format!("{name}.{rank}")));
    await_all("up");
    for signal in ["USR1", "TERM"] {
        job.cancel(&format!("--signal={signal}"));
        await_all(signal);
    }
    // Agents that were not reprieved would clear their nodes within KillWait.
    site.sh("sleep 6; rmdir failed; touch go");
    let output = job.succeed();
    assert_eq!(marked(&output, "saved "), ["USR1 TERM USR1 TERM USR1 TERM"; 3]);
    assert!(!output.contains("penstock:"), "{output}");
}

#[test]
fn the_job_outlives_one_agent_but_not_two_and_their_nodes_are_swept() {
    let site = Site::start();
    let job = site.submit(
        "-N3",
        &format!(
            r#"penstock job run {SCRATCH} -- bash -ec '
               agent() {{ ps -o ppid= -p $(getfattr --only-values -n system.penstock.pid mnt/$1); }}
               echo data >mnt/n1/before; kill -KILL $(agent n3)
               cp mnt/n1/before mnt/n2/after; echo read $(cat mnt/n1/after)
               kill -KILL $(agent n2); exec sleep 600'"#
        ),
    );
    assert_eq!(job.wait(), 128 + 15);
    let output = job.output();
    assert_eq!(marked(&output, "read "), ["data"]);
    assert_contains(&output, "the job goes on, though on the node n3: its agent has ended");
    assert_contains(&output, "the job's file system has failed, since on the node n2");
    site.sh("rmdir mnt/n[23] drive/n[23]");
    assert_eq!(site.remains(), "");
}

#[test]
fn what_outlives_the_command_gets_sigterm_and_what_the_script_started_before_does_not() {
    let site = Site::bare();
    let work = r#"
        (trap 'touch told; exit' TERM; touch up; while :; do sleep 0.1; done) &
        until [ -e up -a -e orphan ]; do sleep 0.1; done
        kill -TERM $PPID; wait"#;
    std::fs::write(site.at("work"), work).unwrap();
    let script = format!(
        "exec >/dev/null 2>&1
         sleep 601 &
         (until [ -e up ]; do sleep 0.1; done; (sleep 602 &); touch orphan) &
         exec penstock job run {SCRATCH} -- bash work"
    );
    assert_eq!(site.shell(&script).status().unwrap().code(), Some(128 + 15));
    assert!(site.at("told").exists());
    assert_eq!(site.sh("pgrep -cf '^sleep 60[12]'"), "2\n");
}

#[test]
fn the_commands_status_input_and_signals_are_passed_on_outside_slurm_too() {
    let site = Site::bare();
    for (command, status) in [
        ("sh -c 'read word; echo $word >$PENSTOCK_MOUNT/f; exit $(cat $PENSTOCK_MOUNT/f)'", 42),
        ("sh -c 'kill -SEGV $$'", 128 + 11),
        ("sh -c 'trap \"exit 7\" USR1; kill -USR1 $PPID; while :; do sleep 0.1; done'", 7),
        ("sh -c 'sleep 600 & kill -TERM $PPID; wait'", 128 + 15),
        ("/no/such/program", 127),
    ] {
        let script = format!("ulimit -c 0; echo 42 | penstock job run {SCRATCH} -- {command}");
        assert_eq!(site.shell(&script).status().unwrap().code(), Some(status), "{command}");
        assert_eq!(site.remains(), "");
    }
}
