#!/bin/bash
# The IOR experiment of the thesis on IO proxies: one metadata server and four data servers export a
# tree on Lustre to four clients that do not mount it. For each number of tasks, the same 512 GiB
# are written and read in 4 MiB transfers, a file for each task: first in the tree itself, from the
# IO nodes, and then through Penstock's native client. It prints a table of both.
#
#   [TASKS="1 2 4 8 16 32"] [TOTAL_MIB=524288] sbatch thesis-ior.sbatch /lustre/project/empty
#
#SBATCH --job-name=thesis-ior
#SBATCH --time=4:00:00
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH hetjob
#SBATCH --time=4:00:00
#SBATCH --nodes=5
#SBATCH --ntasks-per-node=8
set -euo pipefail
tree=$1

# With fewer data servers than IO nodes, the first node has the metadata server to itself.
variables=$(penstock job start --export "$tree" --io-group 1 --osds 4)
eval "$variables"
# Required: once this shell has ended, Slurm may kill the storage before it has cleared up.
trap 'penstock job stop >/dev/null' EXIT
trap 'exit 143' TERM

# Prints the write and the read bandwidth. The first argument is the component to run on.
measure() {
  local group=$1 tasks=$2 nodes=$(($2 < 4 ? $2 : 4))
  local transfers=$((${TOTAL_MIB:-524288} / 4 / tasks))
  shift 2
  srun --het-group="$group" --nodes="$nodes" --ntasks="$tasks" \
    --ntasks-per-node=$(((tasks + nodes - 1) / nodes)) --distribution=cyclic \
    penstock-ior -w -R -F -C -e -t 4m -b "$((transfers * 4))m" "$@" |
    awk '/^(write|read) / && !seen[$1]++ { printf "%s ", $2 }'
}

row() { printf '%5s %14s %14s %14s %14s\n' "$@"; }

row tasks direct-write direct-read export-write export-read
for tasks in ${TASKS:-1 2 4 8 16 32}; do
  direct=$(measure 1 "$tasks" -a POSIX --posix.odirect -o "$tree/data")
  exported=$(measure 0 "$tasks" -a PENSTOCK -o /data)
  # shellcheck disable=SC2086 # Each is two numbers.
  row "$tasks" $direct $exported
done
echo "In MiB/s."
