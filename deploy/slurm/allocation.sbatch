#!/bin/bash
# Runs a job inside one allocation: a task for the scheduler, one for the client, and workers.
#   sbatch allocation.sbatch job.yaml
#   sbatch --nodes 4 --ntasks 128 allocation.sbatch job.yaml --interface ib0
#SBATCH --job-name=bandmorph
#SBATCH --nodes=1
#SBATCH --ntasks=10
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

exec srun --kill-on-bad-exit bandmorph run --allocation "$@"
