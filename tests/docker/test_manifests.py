"""The files for orchestrators, checked without a cluster."""

import subprocess

import kubernetes_validate
import pytest
import yaml

from tests.docker.engine import ROOT
from tests.support import Daemon, slacerd

KUBERNETES = "1.32"


@pytest.fixture(scope="module")
def objects():
    return list(yaml.safe_load_all((ROOT / "docker" / "kubernetes.yml").read_text()))


def test_kubernetes_manifests_fit_the_schema(objects):
    assert [one["kind"] for one in objects] == ["ConfigMap", "Service", *["Deployment"] * 3]
    for one in objects:
        kubernetes_validate.validate(one, KUBERNETES, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(objects[1] | {"spec": {"port": 1}}, KUBERNETES, strict=True)


def test_a_daemon_starts_on_the_settings_of_the_manifests(objects, tmp_path):
    (tmp_path / "key").write_text(slacerd("keygen").stdout)
    (container,) = objects[3]["spec"]["template"]["spec"]["containers"]
    here = ("--network-key-file", tmp_path / "key", "--metrics", "127.0.0.1:0")
    env = objects[0]["data"] | {"SLACERD_JOIN": ""}
    with Daemon(*container["args"][1:], *here, "--log-level", "info", env=env) as one:
        assert (one.status()["peers"], one.status()["strategy"]) == (100, "defect")
        assert "is not a setting" not in one.stderr


@pytest.mark.system
def test_the_stack_file_fits_the_schema(compose_command):
    command = [*compose_command, "-f", ROOT / "docker" / "stack.yml", "config"]
    services = yaml.safe_load(subprocess.run(command, capture_output=True, check=True).stdout)
    assert set(services["services"]) == {"seed", "peer", "collector"}
    assert not any("ports" in service for service in services["services"].values())
