#!/usr/bin/env bash
# One distcomp command on a Ray cluster that lives as long as the Slurm job. Needs Ray 2.52+.
# With an environment active that every node can see:
#   sbatch --nodes 4 clusters/slurm.sh demo --json
# The nodes are exclusive because symmetric-run ends with `ray stop`, which stops every Ray of yours.
#SBATCH --job-name=distcomp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
set -euo pipefail

# This node is the head. Set HEAD_IP where its name does not lead the other nodes to it.
address=${HEAD_IP:-${SLURMD_NODENAME:?submit this script with sbatch}}:6379

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=${RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT:-300}
ulimit -n 65536 2>/dev/null || ulimit -n hard

# symmetric-run exits with 0 when Ray fails to start, so the command leaves its own exit code.
code=$(mktemp)
trap 'rm -f "$code"' EXIT
echo 2 > "$code"
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --export=ALL \
  ray symmetric-run --address "$address" --min-nodes "$SLURM_JOB_NUM_NODES" -- \
  bash -c 'distcomp "$@"; echo $? > "$0"' "$code" "$@" --address "$address" || true
exit "$(cat "$code")"
