#!/bin/bash
# IO proxies in front of a tree that only the IO node mounts, such as one on Lustre. The job is
# heterogeneous: two compute nodes, and one IO node. The ranks start in the mount.
#
#   sbatch export.sbatch /lustre/project/run ./simulation [ARGUMENT...]
#
#SBATCH --job-name=export
#SBATCH --time=1:00:00
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH hetjob
#SBATCH --time=1:00:00
#SBATCH --nodes=1
#SBATCH --cpus-per-task=4
set -euo pipefail
tree=$1
program=$(realpath -s "$(command -v "$2")")
shift 2

# "job start" and "job stop" go round any number of steps.
variables=$(penstock job start --export "$tree" --io-group 1)
eval "$variables"
# Required: once this shell has ended, Slurm may kill the storage before it has cleared up.
trap 'penstock job stop >/dev/null' EXIT
trap 'exit 143' TERM

# Only its user can enter the mount, so env does that, and not srun --chdir.
srun --het-group=0 env -C "$PENSTOCK_MOUNT" "$program" "$@"
