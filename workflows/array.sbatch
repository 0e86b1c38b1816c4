#!/bin/bash
# Runs a workflow as a SLURM job array, with no dask scheduler. With `chirpflow` on your PATH:
#
#   sbatch workflows/array.sbatch WORKFLOW [TASKS]
#
# This job prepares the store, then submits the tasks and a job that finalizes after them.
# If a task fails or runs out of time, submit the same line again: only what is missing is done.
# All three stages take the settings below, so add your account and partition here.
#
#SBATCH --job-name=chirpflow
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
set -euo pipefail

workflow=${1:?usage: sbatch array.sbatch WORKFLOW [TASKS]}
tasks=${2:-16}  # SLURM allows 1001 unless it is configured for more
cores=${SLURM_CPUS_PER_TASK:-1}

if [[ $tasks == finalize ]]; then
    exec chirpflow finalize "$workflow"
elif [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    exec chirpflow run "$workflow" --task "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT" \
        --set execution.scheduler=threads --set "execution.workers=$cores"
fi

chirpflow prepare "$workflow" --set "execution.workers=$((tasks * cores))"
array=$(sbatch --parsable --cpus-per-task="$cores" --array="0-$((tasks - 1))" "$0" "$workflow")
# afterany, since a job that waits for the success of a failed array waits for ever.
last=$(sbatch --parsable --cpus-per-task=1 --dependency="afterany:${array%;*}" "$0" "$workflow" finalize)
echo "Submitted the array $array and the finalizing job $last. To follow them: chirpflow status $workflow"
