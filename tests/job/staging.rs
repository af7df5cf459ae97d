//! Staging in and out, and data that is kept because the latter failed.

use crate::harness::{assert_contains, refusal, wait_for};
use crate::site::{SCRATCH, Site, marked};

/// The command that a job's last message gives.
fn rescue(output: &str) -> &str {
    let (_, rest) = output.split_once("stage it out, run:\n").unwrap_or_else(|| panic!("{output}"));
    rest.lines().next().unwrap().trim()
}

#[test]
fn a_tree_goes_in_and_comes_out_whole_though_the_command_fails() {
    let site = Site::start();
    site.sh("mkdir -p input/deep; cd input; for n in $(seq 30); do echo $n >deep/$n; done
             head -c 20M /dev/urandom >large; ln -s large link; truncate -s 1G holes
             touch -d 2001-01-01 large; cd ..; for n in n1 n2 n3; do echo $n >own.$n; done");
    let job = site.submit(
        "-N3",
        &format!(
            "penstock job run {SCRATCH} --logs logs --stage-in input --stage-in own.%n:own/%n \
         --stage-out input:out/copy --stage-out own:out/own -- sh -c 'exit 3'"
        ),
    );
    assert_eq!(job.wait(), 3, "{}", job.output());
    assert_eq!(site.sh("rsync -ain input/ out/copy; cmp input/large out/copy/large"), "");
    assert_eq!(site.sh("cat out/own/*; stat -c %b out/copy/holes"), "n1\nn2\nn3\n0\n");
    assert_eq!(site.sh("cd logs; ls *.cp.log"), "n1.cp.log\nn2.cp.log\nn3.cp.log\n");
    assert_eq!(site.remains(), "");
}

#[test]
fn a_failed_stage_out_keeps_the_data_and_its_message_gets_it() {
    let site = Site::start();
    site.sh("mkdir -m 500 closed; head -c 5M /dev/urandom >data");
    let job = site.submit(
        "-N3",
        &format!(
            "penstock job run {SCRATCH} --stage-out result:closed/result -- cp data mnt/n2/result"
        ),
    );
    assert_eq!(job.wait(), 1);
    let output = job.output();
    assert_contains(&output, "Permission denied");
    let command = rescue(&output);
    assert!(command.starts_with("salloc --nodes=3 --nodelist=n1,n2,n3 "), "{command}");

    let lone = command.replace("--nodes=3 --nodelist=n1,n2,n3", "--nodes=1 --nodelist=n1");
    assert_contains(&refusal(&mut site.shell(&lone)), "the job lacks n2,n3");
    assert_eq!(rescue(&refusal(&mut site.shell(command))), command);
    assert_contains(command, " --cpus-per-task=1 --time=");

    let two = command.replace("--nodes=3 --nodelist=n1,n2,n3", "--nodes=2 --nodelist=n1,n2");
    let look = "srun sh -c 'cmp data $PENSTOCK_MOUNT/result && echo seen'";
    let output = site.sh(&format!("chmod 700 closed; {two} -- {look} 2>&1"));
    assert_contains(&output, "the job lacks n3");
    assert_eq!(marked(&output, "seen").len(), 2);
    site.sh("cmp data closed/result; rm -r drive/n3/*; rmdir drive/n?");
    site.await_nothing_left();
}

#[test]
fn the_command_is_stopped_for_the_stage_out_ahead_of_the_time_limit() {
    let site = Site::start();
    let path = site.before_squeue("until [ -e ~/up ]; do sleep 0.1; done");
    let job = site.submit("-N3 --time=10", &format!(
        r#"{path} penstock job run {SCRATCH} --stage-out .:out --stage-out-margin 600s -- bash -c '
               (trap "echo last words >mnt/n2/log; exit" TERM; touch up
                while :; do sleep 0.1; done) & wait'"#
    ));
    assert_eq!(job.wait(), 128 + 15);
    assert_contains(&job.output(), "time limit is near");
    assert_eq!(site.read("out/log"), "last words\n");
    assert_eq!(site.remains(), "");
}

#[test]
fn what_ranks_save_at_scancel_is_staged_out() {
    let site = Site::start();
    let job = site.submit(
        "-N3",
        &format!(
            r#"exec penstock job run {SCRATCH} --stage-out .:out -- srun bash -c '
               trap "echo saved >$PENSTOCK_MOUNT/$SLURM_PROCID; exit" TERM
               touch up.$SLURM_PROCID; while :; do sleep 0.1; done'"#
        ),
    );
    (0..3).for_each(|rank| site.await_file(&format!("up.{rank}")));
    job.cancel("");
    job.wait();
    assert_eq!(site.sh("cat out/*"), "saved\n".repeat(3));
    site.await_nothing_left();
}

#[test]
fn data_outlives_a_killed_launcher_until_it_is_fetched_or_discarded() {
    let site = Site::bare();
    for flags in ["--stage-out result:elsewhere", "--discard"] {
        let killed = site.sh(&format!(
            "penstock job run {SCRATCH} --stage-out result:out -- \
                 sh -c 'echo data >$PENSTOCK_MOUNT/result; kill -KILL $PPID' 2>&1 || true"
        ));
        wait_for("the daemons' end", || (!site.remains().contains("bin/penstock")).then_some(()));
        assert_contains(&refusal(&mut site.shell("penstock job stop")), "the scratch data is kept");
        let (_, command) = killed.lines().next().unwrap().split_once("run: ").unwrap();
        site.sh(&format!("{command} {flags}; rmdir drive/*"));
        assert_eq!(site.remains(), "");
    }
    assert_eq!((site.read("elsewhere").as_str(), site.at("out").exists()), ("data\n", false));
}

#[test]
fn a_stage_out_has_what_is_still_open_on_another_node_or_behind_a_mount_that_has_gone() {
    let site = Site::start();
    site.batch(&format!(
        "penstock job start {SCRATCH} --stage-out .:out
         echo closed >mnt/n1/closed; penstock umount mnt/n1
         perl -e 'open F, q(>mnt/n3/open); syswrite F, q(unflushed); mkdir q(held); sleep 600' &
         until [ -e held ]; do sleep 0.1; done
         penstock job stop; kill $!"
    ));
    assert_eq!(site.sh("cat out/closed out/open"), "closed\nunflushed");
    site.await_nothing_left();
}

#[test]
fn links_are_followed_within_the_file_system_and_a_resume_keeps_what_else_is_owed() {
    let site = Site::bare();
    site.sh("mkdir real; echo data >real/file; ln -s real input");
    let output = refusal(&mut site.shell(&format!(
        "penstock job run {SCRATCH} --stage-in input --stage-out latest/:a --stage-out whole:b \
             --stage-out away:c -- sh -ec 'cd $PENSTOCK_MOUNT; ln -s input latest
             ln -s $PENSTOCK_MOUNT/latest/file whole; ln -s ~/real away'"
    )));
    assert_contains(&output, "away leads out of the job's file system");
    assert_eq!(site.sh("find a b -type f | xargs cat; test ! -e c"), "data\ndata\n");

    let resume = rescue(&output);
    let output = refusal(&mut site.shell(&format!("{resume} --stage-out input:d")));
    assert_contains(&output, "the scratch data is kept");
    assert_eq!(site.read("d/file"), "data\n");
    site.sh(&format!("{resume} --stage-out away:e -- sh -c 'ln -sfn input $PENSTOCK_MOUNT/away'"));
    assert_eq!(site.sh("cat e/file; rmdir drive/*; test ! -e c"), "data\n");
    assert_eq!(site.remains(), "");
}

#[test]
fn a_mount_point_that_the_job_made_refuses_writes_once_bare_and_another_is_reported() {
    let site = Site::bare();
    let run = |work: &str| {
        site.shell(&format!(
            "penstock job run --scratch drive --osd-size 256m --mount point -- sh -ec '
                 penstock umount point; {work}'"
        ))
    };
    let sealed = "while [ -w point ]; do sleep 0.1; done; ! touch point/file";
    assert!(run(sealed).status().unwrap().success());
    site.sh("mkdir point");
    assert_contains(&refusal(&mut run("touch point/file")), "while nothing was mounted there");
}

#[test]
fn the_other_nodes_stage_out_without_a_silent_one() {
    let site = Site::bare();
    site.sh(r#"printf '%s\n' a b c >hosts
               printf '#!/bin/sh\nshift; exec sh -c "$*"' >remote; chmod +x remote"#);
    let script = format!(
        r#"agent() {{ ps -o ppid= -p $(getfattr --only-values -n system.penstock.pid mnt/$1); }}
           penstock job start {SCRATCH} --hostfile hosts --rsh ~/remote --stage-out .:out 2>said
           echo data >mnt/a/file; silent=$(agent c)
           kill -STOP $silent; kill -TERM $(agent a)
           until grep -q 'stage-out to' said; do sleep 0.1; done; kill -CONT $silent"#
    );
    let mut shell = site.shell(&script).spawn().unwrap();
    assert!(wait_for("the stage-out", || shell.try_wait().unwrap()).success());
    wait_for("the end", || site.read("said").contains("the scratch data is kept").then_some(()));
    assert_contains(&site.read("said"), "on the node c: no answer");
    assert_eq!(site.read("out/file"), "data\n");
}

#[test]
fn start_and_stop_stage_too_and_show_a_bar_on_a_terminal() {
    let site = Site::bare();
    let shown = site.sh(&format!(
        "head -c 3M /dev/urandom >data
         penstock job start {SCRATCH} --stage-in data --stage-out data:back >variables
         TERM=xterm script -qec 'penstock job stop' /dev/null; cmp data back"
    ));
    assert_contains(&shown, "3.00 MiB/3.00 MiB");
    assert_contains(&shown, "back: 1 files, 3 MiB");
    let missing = format!("penstock job start {SCRATCH} --stage-in absent --stage-out a:b");
    assert_contains(&refusal(&mut site.shell(&missing)), "absent: No such file");
    site.await_nothing_left();
}

#[test]
fn staging_out_the_root_opens_nothing_up_and_an_empty_file_system_is_not_kept() {
    let site = Site::start();
    let run = |words| format!("penstock job run {SCRATCH} --stage-out {words}");
    let touch = "-- sh -c 'touch $PENSTOCK_MOUNT/f'";
    let [old, new] = ["old", "new"].map(|to| run(format!(".:{to} {touch}")));
    let modes = site.sh(&format!("mkdir -m 750 old; {old}; {new}; stat -c %a old new; ls old"));
    assert_eq!(modes, "750\n700\nf\n");
    site.sh(&run("results:none -- true".into()));
    site.await_nothing_left();
}
