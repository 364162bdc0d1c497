#!/bin/bash
# A small job for the client and the scheduler, which submits the workers as jobs of their own.
# After its time limit, submit it again to resume.
#   sbatch deploy/slurm/many-nodes.sbatch deploy/clusters/slurm.yaml regrid in.zarr out.zarr --refine 8
#SBATCH --job-name=plfe-client
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60

cluster=$1
shift
# The workers' jobs would inherit this job's sizes.
unset SLURM_MEM_PER_NODE SLURM_CPUS_PER_TASK
exec plfe "$@" --cluster "$cluster"
