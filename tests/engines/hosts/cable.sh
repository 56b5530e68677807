# Sourced: this host is 10.200.0.1, and the network namespace "second" is 10.200.0.2.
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
