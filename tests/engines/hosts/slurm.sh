#!/usr/bin/env bash
# Run clusters/slurm.sh as sbatch would, on two nodes that share only a virtual cable.
# Run by test_hosts.py, in namespaces: the job runs `ray stop`.
set -euo pipefail
source "$(dirname "$0")/cable.sh"

# Stands in for Slurm's. Each node has its own processes and its own folder for Ray.
srun() {
  while [[ $1 = --* ]]; do shift; done
  local apart=(unshare --pid --fork --mount-proc --kill-child bash -c '"$@"; exit' node) code=0
  mkdir -p "$HOME/2"
  RAY_TMPDIR=$HOME/2 ip netns exec second "${apart[@]}" "$@" >&2 &
  "${apart[@]}" "$@" || code=$?
  wait $! || code=$?
  return $code
}
export -f srun
ip route add default dev cable
ip -netns second route add default dev cable

SLURMD_NODENAME=10.200.0.1 SLURM_JOB_NUM_NODES=2 bash clusters/slurm.sh "$@"
exit
