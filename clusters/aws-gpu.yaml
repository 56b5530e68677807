# GPU workers on AWS, for --device cuda. The image needs the NVIDIA driver and CUDA 12.
# Replace the values in capitals, and run `ray up` from the root of the checkout.
# The subnet is private, with a NAT gateway. The security group admits itself, and ssh from you:
# the group that Ray would otherwise create opens ssh to every address.
cluster_name: distcomp-gpu
auth_mode: token
max_workers: 16

provider:
  type: aws
  region: us-east-1
  use_internal_ips: true
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # The driver keeps the head's CPUs to itself.
    resources: {CPU: 0}
    node_config: &machine
      InstanceType: r7i.xlarge
      ImageId: UBUNTU_24_04_CUDA_12_AMI
      # Its role needs EC2, to read your bucket, and iam:PassRole on the workers' role. The role
      # that Ray would otherwise create cannot pass one on.
      IamInstanceProfile: {Arn: HEAD_INSTANCE_PROFILE_ARN}
      SubnetIds: [SUBNET_ID]
      SecurityGroupIds: [SECURITY_GROUP_ID]
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}]
  worker:
    min_workers: 2
    resources: {}
    node_config:
      <<: *machine
      InstanceType: g6.4xlarge
      # Its role needs only to read your bucket, and to write where predictions go.
      IamInstanceProfile: {Arn: WORKER_INSTANCE_PROFILE_ARN}

file_mounts:
  ~/distcomp/install.sh: clusters/install.sh
  ~/distcomp/checkout/pyproject.toml: pyproject.toml
  ~/distcomp/checkout/README.md: README.md
  ~/distcomp/checkout/distcomp: distcomp

setup_commands:
  - sudo apt-get update -q && sudo apt-get -o DPkg::Lock::Timeout=300 install -qy python3-venv
  - bash ~/distcomp/install.sh cuda12 boto3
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
