#!/usr/bin/env bash
# Runs the driver itself as a Slurm job, so that a study does not depend on a login. From the
# environment that has lyapdist:
#
#     sbatch driver.sbatch STUDY.toml --cluster slurm.toml
#
# A minute before the walltime, the driver commits and cancels its workers. Submit it again to resume.
#SBATCH --job-name=lyapdist-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

# The worker jobs must not inherit this job's allocation.
for variable in "${!SLURM_@}"; do
  [[ $variable == SLURM_CONF* ]] || unset "$variable"
done
exec lyapdist run "$@"
