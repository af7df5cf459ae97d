#!/bin/bash
# One dataset of the site's permanent cluster, through proxies that come and go with the job. The job
# has a fresh key that reaches nothing else; add --read-only to make it one that cannot write either.
# PENSTOCK_CONFIG names the cluster. The ranks start in the mount.
#
#   sbatch dataset.sbatch climate ./analysis [ARGUMENT...]
#
#SBATCH --job-name=dataset
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=2
#SBATCH --time=1:00:00
set -euo pipefail
dataset=$1
program=$(realpath -s "$(command -v "$2")")
shift 2

mount=/tmp/$dataset-$SLURM_JOB_ID

# Only its user can enter the mount, so env does that, and not srun --chdir.
exec penstock job run --dataset "$dataset" --mount "$mount" -- srun env -C "$mount" "$program" "$@"
