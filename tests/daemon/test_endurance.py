"""Small runs of the benchmarks that batter a daemon."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support import Process


@pytest.mark.system
def test_a_flood_of_junk_costs_no_friend():
    isolated = ["unshare", "--map-root-user", "--net", "true"]
    if not (shutil.which("ip") and shutil.which("unshare")) or subprocess.call(isolated):
        pytest.skip("needs ip, and the right to make a network namespace")
    with Process("--quick", command=(sys.executable, "-m", "bench.flood")) as flood:
        flood.wait()
        result = json.loads(flood.stdout)
    assert result["received"] >= result["datagrams"] * 0.9 >= 9000
    assert result["friends_kept"] == result["friends"] > 0
    assert result["answers_query"]
    assert {"forged", "replayed", "malformed", "too_large"} <= result["drops"].keys()
    assert "internal_error" not in result["drops"]


def test_kills_at_random_moments_lose_nothing():
    with Process("--quick", command=(sys.executable, "-m", "bench.kills")) as kills:
        kills.wait()
        result = json.loads(kills.stdout)
    assert result["identities"] > 0
    assert result["identities_lost"] == result["states_unreadable"] == 0
