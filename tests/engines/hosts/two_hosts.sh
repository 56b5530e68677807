#!/usr/bin/env bash
# Run a command on the head of two Ray nodes that share only a virtual cable.
# Run by test_hosts.py, in namespaces; the second node gets a network namespace of its own.
set -euo pipefail
source "$(dirname "$0")/cable.sh"

ray start --head --node-ip-address 10.200.0.1 --port 6379 --num-cpus 1 \
  --include-dashboard false --disable-usage-stats >&2
ip netns exec second \
  ray start --address 10.200.0.1:6379 --node-ip-address 10.200.0.2 --num-cpus 1 >&2
"$@"
exit
