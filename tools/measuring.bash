#!/usr/bin/env bash
# What the benchmark scripts share. They source it; it is not a command.
# shellcheck disable=SC2034  # They use its variables.

tools=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
penstock=${PENSTOCK:-${CARGO_TARGET_DIR:-$tools/../target}/release/penstock}

# Of a file with a number on each line.
median() { sort -g "$1" | awk '{value[NR] = $1} END {print (value[int((NR + 1) / 2)] + value[int(NR / 2) + 1]) / 2}'; }

use_cubic() {
  local address=${1:-127.0.0.1}
  ip route change local "$address" dev lo table local proto kernel scope host src "$address" congctl cubic
}

# All ticks so far, and those that a hypervisor gave to someone else.
machine_ticks() { awk '/^cpu / {print $2 + $3 + $4 + $5 + $6 + $7 + $8 + $9, $9}' /proc/stat; }

stolen_percent() { echo "$first_ticks $(machine_ticks)" | awk '{printf "%.0f", ($4 - $2) * 100 / ($3 - $1)}'; }
report_stolen_time() { echo "The hypervisor took $(stolen_percent)% of the processors' time."; }

# Takes the script's arguments, and runs it anew in a network namespace of its own. There it makes
# `dir` within the first argument, for clusters that are stopped and deleted when the script ends.
begin_benchmark() {
  [[ -n ${IN_BENCHMARK_NAMESPACE:-} ]] || IN_BENCHMARK_NAMESPACE=1 exec unshare -n "$0" "$@"
  ip link set lo up
  use_cubic
  dir=$(mktemp -d "$(realpath "$1")/benchmark.XXXXXX")
  export PENSTOCK_CONFIG=$dir/penstock/cluster.toml CEPH_CONF=$dir/ceph/ceph.conf
  trap end_benchmark EXIT
  first_ticks=$(machine_ticks)
}

end_benchmark() {
  stop_penstocks
  "$tools/ceph-peer" down "$dir/ceph"
  "$tools/gluster-peer" down "$dir/gluster"
  rm -rf --one-file-system "$dir"
}

stop_penstocks() {
  local cluster
  for cluster in "$dir"/penstock*/; do
    [[ -d $cluster ]] || continue
    if mountpoint -q "$cluster/mnt"; then umount --lazy "$cluster/mnt"; fi
    "$penstock" dev down "$cluster" >&2 && rm -r --one-file-system "$cluster"
  done
  return 0
}

start_penstock() { "$penstock" dev up "$dir/penstock" --transport tcp "$@" >&2; }
start_ceph() { "$tools/ceph-peer" up "$dir/ceph" "$@" 2>"$dir/ceph.log" || { cat "$dir/ceph.log" >&2; exit 1; }; }

start_gluster() {
  local address=192.0.2.1
  ip address add "$address/32" dev lo
  use_cubic "$address"
  "$tools/gluster-peer" up "$dir/gluster" "$address"
}

await_rest() { "$penstock" status --wait --timeout 300 >/dev/null; }

# Lets the last measurement's work end, so that the next does not pay for it.
calm_down() { sync && echo 3 >/proc/sys/vm/drop_caches && sleep 2; }

# Takes a pool and flags of `bench object`, and prints its report.
penstock_bench() { "$penstock" bench object --json --log warn --pool "$@"; }

# Takes the arguments of `rados bench`, and prints operations a second.
ceph_rate() { rados -p data bench "$@" | rados_rate; }
rados_rate() { awk '/^Total time run/ {time = $NF} /^Total (writes|reads) made/ {print $NF / time}'; }
