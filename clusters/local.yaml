# Your own machines, on a private network, each with ssh, rsync and Python 3.11+ with venv.
# Replace the values in capitals, and run `ray up` from the root of the checkout.
cluster_name: distcomp
auth_mode: token

provider:
  type: local
  head_ip: HEAD_IP
  worker_ips: [WORKER_IP]
auth:
  ssh_user: SSH_USER
  ssh_private_key: SSH_KEY_FILE

file_mounts:
  ~/distcomp/install.sh: clusters/install.sh
  ~/distcomp/checkout/pyproject.toml: pyproject.toml
  ~/distcomp/checkout/README.md: README.md
  ~/distcomp/checkout/distcomp: distcomp

setup_commands:
  - bash ~/distcomp/install.sh ""
head_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
