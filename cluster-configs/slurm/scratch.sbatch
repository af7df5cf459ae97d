#!/bin/bash
# A file system of the job's own, on its nodes' drives. INPUT is copied in first, as input/, and
# results/ is copied out to RESULTS at the end, even after a failure or ahead of the time limit.
#
#   sbatch scratch.sbatch /local/nvme INPUT RESULTS ./simulation [ARGUMENT...]
#
#SBATCH --job-name=scratch
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=2
#SBATCH --time=1:00:00
#SBATCH --no-kill
set -euo pipefail
drive=$1 input=$2 results=$3
shift 3

# The ranks start in the mount. Only its user can enter it, so env does that, and not srun --chdir.
program=$(realpath -s "$(command -v "$1")")
shift

# With --no-kill above, the job and so its stage-out outlive the loss of a node.
# With exec, no shell ends at Slurm's SIGTERM and takes the stage-out with it.
# shellcheck disable=SC2016 # The inner shell expands them, once the mount is there.
exec penstock job run --scratch "$drive" --stage-in "$input:input" --stage-out "results:$results" \
  -- sh -c 'mkdir "$PENSTOCK_MOUNT/results" && exec srun env -C "$PENSTOCK_MOUNT" "$@"' \
  sh "$program" "$@"
