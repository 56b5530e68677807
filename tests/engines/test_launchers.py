"""The files under clusters/, as far as they can be checked without a cloud."""

import re
from pathlib import Path

import pytest
import ray
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from tests.ray_support import ROOT

LAUNCHERS = sorted({path.stem for path in ROOT.glob("clusters/*.yaml")} - {"kuberay"})


def load(name):
    return yaml.safe_load((ROOT / "clusters" / f"{name}.yaml").read_text())


@pytest.mark.parametrize("name", LAUNCHERS)
def test_a_launcher_fits_rays_schema_and_installs_this_checkout(name):
    config = prepare_config(load(name))
    validate_config(config)
    assert all((ROOT / path).exists() for path in config["file_mounts"].values())
    for role in ("head", "worker"):
        assert "install.sh" in config[f"{role}_setup_commands"][-1]


@pytest.mark.parametrize("name", LAUNCHERS)
def test_a_launcher_keeps_its_token_and_opens_nothing(name):
    config = prepare_config(load(name))
    assert config["auth_mode"] == "token"
    assert "0.0.0.0" not in yaml.safe_dump(config)
    provider = config["provider"]
    assert provider["type"] == "local" or provider["use_internal_ips"]
    for machine in (each["node_config"] for each in config["available_node_types"].values()):
        if provider["type"] == "aws":
            assert machine["SecurityGroupIds"]
        if provider["type"] == "gcp":
            assert all("accessConfigs" not in each for each in machine["networkInterfaces"])


@pytest.mark.parametrize("name", LAUNCHERS)
def test_a_launcher_raises_the_limit_on_open_files_in_the_shell_that_starts_ray(name):
    for role in ("head", "worker"):
        assert load(name)[f"{role}_start_ray_commands"][-1].startswith("ulimit -n 65536; ray start")


@pytest.mark.parametrize("name", ["aws", "aws-gpu"])
def test_aws_workers_have_a_profile_of_their_own_and_the_head_has_not_rays(name):
    types = prepare_config(load(name))["available_node_types"].values()
    assert len({each["node_config"]["IamInstanceProfile"]["Arn"] for each in types}) == len(types)


def test_gcp_workers_have_an_account_that_the_head_may_pass_on():
    worker = prepare_config(load("gcp"))["available_node_types"]["worker"]["node_config"]
    (account,) = worker["serviceAccounts"]
    assert account["email"] and account["scopes"][0].endswith("/cloud-platform")
    # That module cannot be imported without Google's client.
    source = Path(ray.__file__).parent / "autoscaler" / "_private" / "gcp" / "config.py"
    roles = re.search(r"^DEFAULT_SERVICE_ACCOUNT_ROLES = \[(.*?)]", source.read_text(), re.S | re.M)
    assert "roles/iam.serviceAccountUser" in roles[1]


def test_every_node_gets_one_exact_ray():
    (pin,) = re.findall(r'"ray\[default](.*?)"', (ROOT / "clusters" / "install.sh").read_text())
    assert re.fullmatch(r"==\d+\.\d+\.\d+", pin)
    assert pin[2:] == load("kuberay")["spec"]["rayClusterSpec"]["rayVersion"]


def test_the_ray_job_keeps_its_token_and_has_room_for_its_workers():
    job = load("kuberay")["spec"]
    cluster = job["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert f":{cluster['rayVersion']}-" in (ROOT / "clusters" / "Dockerfile").read_text()
    (group,) = cluster["workerGroupSpecs"]
    cpus = int(group["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
    assert int(re.search(r"--workers (\d+)", job["entrypoint"])[1]) <= cpus * group["replicas"]
