#!/usr/bin/env bash
# Run a command on the head of two Ray nodes that share only a virtual cable.
# Run by test_hosts.py, in namespaces; the second node gets a network namespace of its own.
set -euo pipefail
[ $$ = 1 ] || { echo "this changes the network: give it namespaces of its own" >&2; exit 2; }
ip link set lo up

mount -t tmpfs tmpfs /run
ip netns add second
ip link add cable type veth peer name cable netns second
ip address add 10.200.0.1/24 dev cable
ip link set cable up
ip -netns second address add 10.200.0.2/24 dev cable
ip -netns second link set cable up
ip -netns second link set lo up

# With this file, the head does not ask which cloud it is in.
echo '{}' > "$HOME/ray_bootstrap_config.yaml"
ray start --head --node-ip-address 10.200.0.1 --port 6379 --num-cpus 1 \
  --include-dashboard false --disable-usage-stats >&2
ip netns exec second \
  ray start --address 10.200.0.1:6379 --node-ip-address 10.200.0.2 --num-cpus 1 >&2
"$@"
exit
