# CPU workers on Google Cloud.
# Replace the values in capitals, and run `ray up` from the root of the checkout.
# The nodes have no external address, so the subnetwork needs Cloud NAT and a route from you.
cluster_name: distcomp
auth_mode: token
max_workers: 16

provider:
  type: gcp
  project_id: PROJECT_ID
  region: us-central1
  availability_zone: us-central1-a
  use_internal_ips: true
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # The driver keeps the head's CPUs to itself.
    resources: {CPU: 0}
    node_config: &machine
      machineType: n2-highmem-4
      networkInterfaces: [{subnetwork: regions/us-central1/subnetworks/SUBNETWORK}]
      disks:
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 200
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64
  worker:
    min_workers: 2
    resources: {CPU: 16}
    node_config:
      <<: *machine
      machineType: n2-highmem-16
      # It needs only to read your bucket, and to write where predictions go. Ray gives the head an
      # account of its own, whose role iam.serviceAccountUser lets it pass this one on.
      serviceAccounts:
        - email: WORKER_SERVICE_ACCOUNT_EMAIL
          scopes: [https://www.googleapis.com/auth/cloud-platform]

file_mounts:
  ~/distcomp/install.sh: clusters/install.sh
  ~/distcomp/checkout/pyproject.toml: pyproject.toml
  ~/distcomp/checkout/README.md: README.md
  ~/distcomp/checkout/distcomp: distcomp

setup_commands:
  - sudo apt-get update -q && sudo apt-get -o DPkg::Lock::Timeout=300 install -qy python3-venv
  - bash ~/distcomp/install.sh "" google-api-python-client cryptography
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
