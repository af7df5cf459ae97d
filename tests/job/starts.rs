//! Starts that succeed, and starts that must fail clearly.

use crate::harness::{assert_contains, refusal};
use crate::site::{IOR, SCRATCH, Site, marked};

#[test]
fn start_returns_when_every_node_serves_and_the_mounts_outlast_each_step() {
    let site = Site::start();
    let output = site.batch(&format!(
        r#"penstock job start {SCRATCH} && srun sh -c 'exec {IOR} -a POSIX -o ~/mnt/$SLURMD_NODENAME/f'
           srun sh -c 'echo $SLURMD_NODENAME >~/mnt/$SLURMD_NODENAME/$SLURM_PROCID'
           srun sh -c 'echo found $(cat ~/mnt/$SLURMD_NODENAME/[012])'
           penstock job stop
           grep -c fuse.penstock /proc/mounts | sed 's/^/mounts /'
           penstock job stop || true"#
    ));
    assert_eq!(marked(&output, "found "), ["n1 n2 n3"; 3]);
    assert_eq!(marked(&output, "mounts "), ["0"]);
    assert_contains(&output, "there is no job to stop");
    assert_eq!(site.remains(), "");
}

#[test]
fn the_agents_take_nothing_from_the_users_steps_nor_inherit_their_settings() {
    let output = Site::start()
        .submit(
            "-N3 --ntasks-per-node=4 --mem=2G",
            &format!(
                r#"SLURM_LABELIO=1 SLURM_STDINMODE=none SRUN_CPUS_PER_TASK=3 PMIX_RANK=5 \
           penstock job start {SCRATCH} >variables
           srun --exclusive --immediate=20 --mem=2G echo rank
           for pid in $(pgrep -f '^[^ ]*penstock job agent' -u $(id -u)); do
               echo agent $pid
               grep -az ^PMI /proc/$pid/environ | sed 's/^/inherited /'
           done
           . ./variables; grep -A1 '^.client' $PENSTOCK_CONFIG
           penstock job stop"#
            ),
        )
        .succeed();
    assert_eq!((marked(&output, "rank").len(), marked(&output, "inherited")), (12, vec![]));
    assert_eq!(marked(&output, "agent ").len(), 3);
    assert_contains(&output, &format!("pool = {}", (2 << 30) / 4 / 8_u64));
}

#[test]
fn a_shell_gets_its_variables_back_and_can_start_again_without_them() {
    let site = Site::start();
    site.add_cluster();
    let output = site.batch(
        r#"export PENSTOCK_CONFIG=~/cluster/cluster.toml PENSTOCK_KEY=~/server.key
           before=$(env | sort)
           eval "$(penstock job start --dataset a --mount ~/mnt/%n)"
           echo data >mnt/n2/file; penstock job stop >/dev/null
           eval "$(penstock job start --dataset a)"
           srun sh -c 'echo read $(cat $PENSTOCK_MOUNT/file)'
           eval "$(penstock job stop)"
           diff <(echo "$before") <(env | sort)"#,
    );
    assert_eq!(marked(&output, "read "), ["data"; 3]);
}

#[test]
fn an_option_reaches_every_daemon_on_every_node() {
    let rings = |flags| {
        format!(
            r#"penstock job run {SCRATCH} {flags} -- bash -c 'for pid in $(pgrep -f "cluster[.]toml"); do
               ls -l /proc/$pid/fd | grep -q io_uring && echo io uring || echo io epoll
           done'"#
        )
    };
    let site = Site::start();
    // Three monitors, OSDs and mounts, and two proxies.
    assert_eq!(marked(&site.batch(&rings("--set io=epoll")), "io "), ["epoll"; 11]);
    assert_eq!(marked(&site.batch(&rings("")), "io "), ["uring"; 11]);
}

#[test]
fn a_user_without_allow_other_can_mount_again_after_the_mount_is_killed() {
    let site = Site::start();
    let output = site.batch(&format!(
        r#"penstock job run {SCRATCH} -- bash -ec '
               echo kept >mnt/n2/file
               kill -KILL $(getfattr --only-values -n system.penstock.pid mnt/n2)
               until ! ls mnt/n2; do sleep 0.1; done
               penstock mount mnt/n2
               echo read $(cat mnt/n2/file)
               penstock umount mnt/n2'"#
    ));
    assert_eq!(marked(&output, "read "), ["kept"]);
    assert_contains(&output, "the job goes on, though on the node n2: mount has ended");
    assert_eq!(site.remains(), "");
}

#[test]
fn a_node_that_fails_to_start_is_named_with_its_log() {
    let site = Site::start();
    let failure = |flags: &str| {
        let job = site.submit("-N3", &format!("penstock job run {SCRATCH} {flags} -- touch ran"));
        assert_eq!(job.wait(), 1);
        site.sh("rm -rf mnt/n3 drive/n2");
        assert_eq!((site.remains(), site.at("ran").exists()), (String::new(), false));
        job.output()
    };
    site.sh("mkdir -m 500 mnt/n3");
    let output = failure("");
    assert_contains(&output, "on the node n3: mount has ended (exit status: 1). The end of ");
    assert_contains(&output, "\n    penstock: cannot mount on ");
    site.sh("touch drive/n2");
    assert_contains(&failure(""), "on the node n2: cannot keep scratch data in ");
    assert_contains(&failure("--interface ib7"), "there is no interface ib7");
    assert_contains(&failure("--set healing.grase=9s"), "did you mean \"grace\"?");
    assert_contains(&failure("--erasure 4+2"), "needs 6 OSDs, and this job has 3");
    assert_contains(&failure("--io-nodes n[3-4]"), "n4 is not one of the job's nodes");
}

#[test]
fn flags_that_make_no_sense_are_refused_before_anything_starts() {
    let site = Site::bare();
    for (flags, cause) in [
        ("", "--scratch"),
        ("--scratch drive --export drive", "cannot be used with"),
        ("--export drive --stage-out a:b", "cannot be used with"),
        ("--scratch drive --stage-out ../a:b", "must stay in the job's file system"),
        ("--scratch drive --monitors 2", "1, 3 or 5"),
        ("--scratch drive --io-group 1", "heterogeneous"),
        ("--scratch drive --set osd.device=/dev/null", "chooses osd.device itself"),
        ("--scratch drive --rendezvous drive/%n", "not shared"),
        ("--dataset a", "PENSTOCK_CONFIG"),
        ("--resume drive", "not the folder of a job"),
    ] {
        assert_contains(
            &refusal(&mut site.shell(&format!("penstock job run {flags} -- true"))),
            cause,
        );
    }
    assert_eq!(site.remains(), "");
}
