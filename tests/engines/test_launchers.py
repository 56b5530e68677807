"""The files under clusters/, as far as they can be checked without a cloud."""

import re

import pytest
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


def test_the_ray_job_keeps_its_token_and_has_room_for_its_workers():
    job = load("kuberay")["spec"]
    cluster = job["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert f":{cluster['rayVersion']}-" in (ROOT / "clusters" / "Dockerfile").read_text()
    (group,) = cluster["workerGroupSpecs"]
    cpus = int(group["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
    assert int(re.search(r"--workers (\d+)", job["entrypoint"])[1]) <= cpus * group["replicas"]
