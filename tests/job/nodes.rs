//! Which nodes and cores the daemons get, and hosts that Slurm does not know.

use std::fs;

use crate::harness::{assert_contains, refusal, succeed};
use crate::site::{SCRATCH, Site, marked};

const HOSTS_OF_OSDS: &str =
    r#"sh -c 'grep ^host $PENSTOCK_CONFIG; srun sh -c "ls \$PENSTOCK_MOUNT"'"#;

#[test]
fn io_nodes_come_from_a_list_or_a_component() {
    let site = Site::start();
    let run = |flags| format!("penstock job run {SCRATCH} {flags} -- {HOSTS_OF_OSDS}");
    let listed = site.batch(&run("--io-nodes 'n[2-3]'"));
    assert_eq!(marked(&listed, "host = "), ["\"n2\"", "\"n3\""]);
    let component = site.submit("-w n1,n3 -N2 : -w n2", &run("--io-group 1")).succeed();
    assert_eq!(marked(&component, "host = "), ["\"n2\""]);
    site.await_nothing_left();
}

#[test]
fn daemons_get_the_cores_that_are_set_aside_and_ranks_the_others() {
    let site = Site::start();
    site.sh("printf '#!/bin/sh\\necho export OWN=kept' >prolog; chmod +x prolog");
    fs::write(
        site.at("work"),
        r#"
        for pid in $(pgrep -f 'cluster[.]toml'); do
            sed -n 's/^Cpus_allowed:\s*/daemon /p' /proc/$pid/task/*/status
        done
        srun sh -c 'echo own $OWN; sed -n "s/^Cpus_allowed:\s*/rank /p" /proc/self/status'
        sed -n 's/^Cpus_allowed:\s*/all /p' /proc/$PPID/status"#,
    )
    .unwrap();
    let run =
        format!("SLURM_TASK_PROLOG=~/prolog penstock job run {SCRATCH} --cores 1 -- sh -e work");
    let output = site.batch(&run);
    let cpus = |mark| -> std::collections::BTreeSet<usize> {
        let digits = marked(&output, mark)
            .into_iter()
            .flat_map(|mask| mask.chars().rev().filter_map(|digit| digit.to_digit(16)).enumerate());
        let bits = digits
            .flat_map(|(place, digit)| (0..4).map(move |bit| (4 * place + bit, digit >> bit & 1)));
        bits.filter(|&(_, is_set)| is_set == 1).map(|(cpu, _)| cpu).collect()
    };
    let (daemons, ranks, all) = (cpus("daemon "), cpus("rank "), cpus("all "));
    // A machine with one core has none to spare.
    let spare = if daemons == all { all.clone() } else { &all - &daemons };
    assert_eq!((ranks, daemons.last()), (spare, all.last()));
    assert!(daemons.len() <= 2, "{output}");
    assert_eq!(marked(&output, "own "), ["kept"; 3]);
}

/// Three hosts on a bridge, each with its own addresses and mounts. Only root can enter them.
fn site_with_hosts() -> Site {
    let site = Site::bare();
    succeed(&mut site.root_shell(r#"
        mount -t tmpfs tmpfs /run
        for n in 1 2 3; do
            host=198.51.100.$n
            ip netns add $host
            ip link add name port$n master fabric up type veth peer name odd-name7 netns $host
            ip -n $host address add $host/24 dev odd-name7
            ip -n $host address add 203.0.113.$n/32 dev odd-name7
            ip -n $host link set odd-name7 up; ip -n $host link set lo up
        done
        for n in 1 2 3; do
            mkfifo /run/up.$n
            nsenter --net=/run/netns/198.51.100.$n unshare --mount --uts sh -c \
                "hostname host$n; mount -t tmpfs tmpfs /tmp; echo \$\$ >/run/up.$n; exec sleep 600" \
                </dev/null >/dev/null 2>&1 &
            cat /run/up.$n >/run/198.51.100.$n.pid
        done
        cat >../bin/remote <<'END'
#!/bin/sh
echo "Welcome to $1"
[ $1 != mute ] || exec sleep 600
pid=$(cat /run/$1.pid) || exit 255
shift
exec nsenter --target $pid --net --mount --uts env -i PATH=$PATH sh -c "$*"
END
        chmod +x ../bin/remote"#));
    site
}

#[test]
fn a_host_file_saved_on_windows_starts_its_hosts_which_admit_only_each_other() {
    let site = site_with_hosts();
    let text = "\u{feff}# ours\r\n198.51.100.1 slots=1\r\n198.51.100.2 slots=1\r\n198.51.100.3 slots=1\r\n";
    fs::write(site.at("saved"), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    fs::write(
        site.at("work"),
        r#"
        grep ^allow $PENSTOCK_CONFIG
        penstock status >/dev/null 2>&1 || echo stranger refused
        mpirun --allow-run-as-root --mca plm_rsh_agent remote --mca plm_rsh_no_tree_spawn 1 \
            --bind-to none --host 198.51.100.1,198.51.100.2,198.51.100.3 -x PATH \
            sh -c 'hostname >$PENSTOCK_MOUNT/$(hostname); echo link $(readlink $PENSTOCK_MOUNT)'
        echo read $(remote 198.51.100.2 "cat $PENSTOCK_MOUNT/*" | tail -n 3)"#,
    )
    .unwrap();
    let run = format!("penstock job run {SCRATCH} --hostfile saved --rsh remote -- sh -e work");
    let output = succeed(&mut site.root_shell(&run));
    let allowed = ["198.51.100", "203.0.113"].map(|net| [1, 2, 3].map(|n| format!("{net}.{n}")));
    assert_contains(&output, &format!("allow = {:?}", allowed.as_flattened()));
    assert_contains(&output, "stranger refused");
    assert_contains(&output, "read host1 host2 host3");
    let mounts = [1, 2, 3].map(|host| format!("{}/198.51.100.{host}", site.at("mnt").display()));
    assert_eq!(marked(&output, "link "), mounts);
    assert_eq!(site.remains(), "");
}

#[test]
fn a_private_rendezvous_folder_or_a_host_that_cannot_be_reached_ends_the_start() {
    let site = site_with_hosts();
    let failure = |hosts: &str, flags: &str| {
        fs::write(site.at("hosts"), hosts).unwrap();
        let run =
            format!("penstock job run {SCRATCH} --hostfile hosts --rsh remote {flags} -- true");
        let error = refusal(&mut site.root_shell(&run));
        assert_eq!(site.remains(), "");
        error
    };
    let private = failure("localhost\n198.51.100.2\n", "--rendezvous /tmp");
    assert_contains(&private, "on the node 198.51.100.2: the rendezvous folder /tmp/");
    assert_contains(&private, "not shared");
    let unknown = failure("198.51.100.1\n198.51.100.9\n", "");
    assert_contains(&unknown, "on the node 198.51.100.9: its agent has ended");
    assert_contains(&unknown, "198.51.100.9.pid: No such file");
    assert_contains(
        &failure("mute\n", "--start-timeout 1s"),
        "on the node mute: no answer after 1s",
    );
    assert_contains(&failure("a\nslots=2\n", ""), "hosts:2: ");
}
