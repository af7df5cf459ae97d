#!/usr/bin/env bash
# The works of `benchmark` in a mount. It sources this; it is not a command.
# shellcheck disable=SC2154  # They use its variables.

# `preload` is Penstock's mount, with its library.
mount_of() { echo "$dir/${1/preload/penstock}/mnt"; }
library_of() { [[ $1 != preload ]] || echo "$(dirname "$penstock")/libpenstock_preload.so"; }

# Takes a system, a number of ranks and a command.
run_ranks() {
  mpirun --allow-run-as-root --oversubscribe --bind-to none --mca mpi_yield_when_idle 1 -n "$2" \
    --mca oob_tcp_if_include lo --mca pml ob1 --mca btl self,vader env LD_PRELOAD="$(library_of "$1")" "${@:3}" </dev/null
}

# Takes a system, a number of ranks and IOR's flags. Prints the MiB/s of writing, with its fsync, and of reading.
ior_both() {
  local ior
  ior=$(command -v ior || echo "$(dirname "$penstock")/penstock-ior")
  local command=("$1" "$2" "$ior" -a POSIX -e -C -o "$(mount_of "$1")/ior" "${@:3}")
  run_ranks "${command[@]}" -w -k | awk '$1 == "write" && !seen++ {print "-write", $2}'
  calm_down
  run_ranks "${command[@]}" -r | awk '$1 == "read" && !seen++ {print "-read", $2}'
}

# Takes a system and mdtest's flags. Prints the files created, stat-ed and removed in a second.
mdtest_all() {
  command -v mdtest >/dev/null || { echo "mdtest is not on the PATH, so it is left out" >&2; return; }
  run_ranks "$1" 2 mdtest -F -C -T -r -N 1 -n 2000 -d "$(mount_of "$1")/mdtest" "${@:2}" |
    awk '$1 == "File" && $2 ~ /creation|stat|removal/ && !seen[$2]++ {print "-" $2, $3}'
}

# Takes a system. Prints the MiB/s of one process that writes 1 GiB, with its fsync, and reads it.
dd_both() {
  local file
  file=$(mount_of "$1")/dd
  echo "-write $(dd_rate "$1" if=/dev/zero of="$file" conv=fsync)"
  calm_down
  echo "-read $(dd_rate "$1" if="$file" of=/dev/null)"
  rm "$file"
}

dd_rate() {
  local start=$EPOCHREALTIME
  LD_PRELOAD=$(library_of "$1") dd bs=1M count=1024 status=none "${@:2}"
  jq -n "1024 / ($EPOCHREALTIME - $start)"
}
