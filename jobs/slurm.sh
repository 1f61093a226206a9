#!/bin/bash
# Usage, with the environment that holds ats-ray active: sbatch jobs/slurm.sh RUN_FILE RUN_FOLDER
# The folder must be on a shared disk. A job that is requeued, or submitted again, resumes it. See docs/clusters.md.
#SBATCH --job-name=ats-ray
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
#SBATCH --requeue
# Whole nodes, with all their memory.
#SBATCH --exclusive
#SBATCH --mem=0
set -euo pipefail

run_file=${1:?give a run file, such as jobs/black-scholes-large.toml}
folder=${2:?give a run folder}
hosts=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
# A node's name in Slurm need not be one that resolves.
address="$(sinfo --noheader --nodes="${hosts%%$'\n'*}" --format=%o):6379"

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0

srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --cpus-per-task="$SLURM_CPUS_PER_TASK" --wait=0 \
    python -m ats_ray.actors.node --address "$address" --nodes "$SLURM_JOB_NUM_NODES" --cpus "$SLURM_CPUS_PER_TASK" \
    -- ats-ray run "$run_file" --resume --out "$folder" --address "$address"
