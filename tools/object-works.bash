#!/usr/bin/env bash
# The works of `benchmark` on whole objects. It sources this; it is not a command.
# shellcheck disable=SC2154  # They use its variables.

# Takes a system, a pool, an operation, a size in bytes and a depth. Prints operations a second and,
# for large writes, the seconds of processor time that the daemons spent on each GiB.
objects() {
  local system=$1
  shift
  "objects_on_$system" "$@"
}

# Penstock's time includes the removal of the objects, which Ceph's does not.
objects_on_penstock() {
  local before report
  before=$(daemon_ticks penstock)
  report=$(penstock_bench "$1" --op "$2" --size "$3" --depth "$4" --seconds "$seconds")
  [[ $2 != write ]] || print_cost penstock "$before" "$3" "$(jq .operations <<<"$report")"
  jq .iops <<<"$report"
}

objects_on_ceph() {
  local before report
  before=$(daemon_ticks ceph)
  report=$(rados -p "$1" bench "$seconds" write -b "$3" -t "$4" --no-cleanup)
  case $2 in
    write) print_cost ceph "$before" "$3" "$(awk '/^Total writes made/ {print $NF}' <<<"$report")" ;;
    read) report=$(rados -p "$1" bench "$seconds" seq -t "$4" --no-verify) ;;
    randread) report=$(rados -p "$1" bench "$seconds" rand -t "$4" --no-verify) ;;
  esac
  rados_rate <<<"$report"
  rados -p "$1" cleanup >/dev/null
}

objects_on_device() {
  # Small writes are each made durable. Large ones are flushed once, which is the device's best rate.
  local durably=--end_fsync=1
  (($3 > 65536)) || durably=--sync=dsync
  fio --name=device --filename="$dir/fio" --size=4g --ioengine=io_uring --direct=1 "$durably" --rw="$2" \
    --bs="$3" --iodepth="$4" --time_based --runtime="$seconds" --output-format=json |
    jq '.jobs[0] | .read.iops + .write.iops'
}

daemon_ticks() {
  local file
  for file in "$dir/$1"/run/*.pid; do cat "/proc/$(<"$file")/stat"; done | awk '{sum += $14 + $15} END {print sum}'
}

# Takes a system, its daemons' ticks at the start, and the size and number of the objects written since.
print_cost() {
  (($3 >= 1 << 20)) || return 0
  echo "-cpu $(jq -n "($(daemon_ticks "$1") - $2) / $(getconf CLK_TCK) / ($3 * $4 / pow(2; 30))")"
}
