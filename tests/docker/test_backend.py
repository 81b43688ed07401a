"""`slacerd swarm --backend docker`, on a real engine."""

import csv
import json
import os
import re
import signal

import pytest

from slacerd.swarm.docker import faults, limits
from tests.docker.engine import docker, leftovers, works
from tests.support import SLACERD, Process, eventually

pytestmark = pytest.mark.system

CALM = ("--strategy", "cooperate", "--m", 0, "--until", "never", "--cycle", 0.5)
ADMINISTRATOR = ("run", "--rm", "--network=none", "--user=0", "--cap-add=NET_ADMIN")
# The harness, on a host whose firewall has room for no flows.
CRAMPED = (
    SLACERD[0],
    "-c",
    f"import {limits.__name__} as limits, slacerd.cli;"
    "limits.Kernel.flows_beyond_limit = lambda *_: 1; slacerd.cli.main()",
)


@pytest.fixture
def swarm(image, tmp_path):
    def swarm(*arguments, scenario=None, **options):
        if scenario:
            (tmp_path / "scenario.toml").write_text(scenario)
            arguments += ("--scenario", tmp_path / "scenario.toml")
        backend = ("--backend", "docker", "--image", image, "--out", tmp_path, "--json")
        return Process("swarm", *backend, *CALM, *arguments, **options)

    return swarm


def site_of(harness):
    return harness.until(lambda: re.search(r"on the network (\S+)", harness.stderr))[1]


def containers(site):
    return set(docker("ps", "--quiet", f"--filter=label=slacerd.swarm={site}").split())


def test_partitions_loss_and_kills_are_real_and_ctrl_c_leaves_nothing(swarm, tmp_path):
    scenario = """event = [
        {at = 4, do = "partition", cycles = 14},
        {at = 30, do = "loss", share = 1, cycles = 12},
        {at = 50, do = "replace", share = 0.5},
    ]"""
    with swarm("--peers", 24, "--per-container", 12, scenario=scenario) as harness:
        site = site_of(harness)
        harness.until(lambda: "cycle " in harness.stderr.partition("to ask one")[2])
        before = containers(site)
        harness.until(lambda: "peers 24\n" in harness.stderr.partition("event: replace")[2])
        after = containers(site)
        os.killpg(harness.pid, signal.SIGINT)
        harness.wait()
        assert json.loads(harness.stdout)["asked"] == 24
    assert not leftovers(f"slacerd.swarm={site}")
    # One of the first three waited empty for the replacements.
    assert (len(before), len(after), len(before & after)) == (3, 2, 2)

    # The largest component in each spell between events. The collector is spared every fault.
    spells = [[]]
    with (tmp_path / "metrics.csv").open() as file:
        for row in csv.DictReader(file):
            if row["answered"] == "24":
                spells[-1].append(float(row["largest_component"]))
            spells += [[] for _ in row["events"].split("; ") if row["events"]]
    _, split, healed, silenced, *_ = spells
    assert split[-1] <= 0.5 < max(healed)
    assert silenced[-1] < 0.25  # So the loss reaches peers that share a container.


def test_nothing_outlives_a_harness_that_is_killed(swarm):
    def tables():
        options = ("--rm", "--network=host", "--user=0", "--cap-add=NET_ADMIN")
        return docker("run", *options, "--entrypoint=nft", "slacerd-test", "list", "tables")

    with swarm("--peers", 2, command=CRAMPED) as harness:
        site = site_of(harness)
        harness.until(lambda: "peers 2\n" in harness.stderr)
        assert len(containers(site)) == 3
        assert site.replace("-", "_") in tables()
        harness.stop(signal.SIGKILL)
        eventually(lambda: not leftovers(f"slacerd.swarm={site}"))
    assert site.replace("-", "_") not in tables()


def test_delay_runs_where_the_kernel_has_netem_and_is_refused_elsewhere(swarm, image):
    def accepted(script):
        return works("docker", *ADMINISTRATOR, "--entrypoint=sh", image, "-ec", script)

    # With another queue in netem's place, every kernel can check the rest of the script.
    assert accepted(re.sub("netem .*", "pfifo", faults.delaying("127.0.0.2", 0.1, ["lo"])))
    netem = accepted("tc qdisc add dev lo root netem delay 1ms")
    scenario = "event = [{at = 1, do = 'delay', delay = 0.1}]"
    with swarm("--peers", 2, "--cycles", 3, scenario=scenario) as harness:
        assert harness.wait() == (0 if netem else 2)
        assert ("event: delay" if netem else "needs netem") in harness.stderr
        assert netem or "to ask one" not in harness.stderr
        assert not leftovers(f"slacerd.swarm={site_of(harness)}")
