#!/bin/bash
# A whole run on one node, with a worker for each core. Near its time limit the job stops cleanly,
# goes back in the queue and resumes.
#   sbatch deploy/slurm/one-node.sbatch regrid in.nc out.zarr --refine 8
#SBATCH --job-name=plfe
#SBATCH --nodes=1
#SBATCH --cpus-per-task=32
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append

# A fifth of the memory is left for the client and the scheduler.
plfe "$@" --workers "$SLURM_CPUS_PER_TASK" --memory-limit "$((SLURM_MEM_PER_CPU * 4 / 5))MiB" &
run=$!
trap 'kill "$run"; wait "$run" || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait "$run"
