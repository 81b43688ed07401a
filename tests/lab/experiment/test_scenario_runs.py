"""Scenarios through the commands: one file, in virtual time and on real sockets."""

import csv
import json
from collections import Counter

import pytest

from tests.support import Process, slacerd

# Cooperators that neither mutate nor fall out, so whatever changes is an event's doing.
CALM = ("--peers", 40, "--strategy", "cooperate", "--m", 0, "--until", "never")
ON_PEERS = """event = [
    {at = 3, do = "kill", share = 0.25},
    {at = 6, do = "reset"},
    {at = 9, do = "replace", share = 0.5},
    {at = 12, do = "join", share = 0.2, role = "liar"},
]"""


@pytest.fixture
def arguments(tmp_path):
    def arguments(scenario):
        (tmp_path / "scenario.toml").write_text(scenario)
        files = ("--scenario", tmp_path / "scenario.toml", "--out", tmp_path / "out")
        return (*CALM, *files, "--json")

    return arguments


@pytest.fixture
def run(arguments):
    return lambda scenario, *command: slacerd(*command, *arguments(scenario))


def snapshots(tmp_path):
    lines = (tmp_path / "out" / "snapshots.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


@pytest.mark.parametrize("command", [("sim",), ("swarm", "--cycle", 0.25)], ids=["sim", "swarm"])
def test_one_file_does_the_same_on_both(arguments, tmp_path, command):
    with Process(*command, *arguments(ON_PEERS), "--cycles", 10_000) as process:
        process.until(lambda: "peers 36" in process.stderr.partition("event: join")[2])
        assert process.stop() == 0
        labels = [event["event"] for event in json.loads(process.stdout)["events"]]
    assert labels == ["kill 25%", "reset 100%", "replace 50%", "join 20% (liars)"]

    # A busy machine may cost a snapshot some peers, but the harness knows how many it asked.
    spells, sizes = [{}], [set()]
    for snapshot in snapshots(tmp_path):
        spells[-1] |= {peer["id"]: peer for peer in snapshot["peers"]}
        sizes[-1].add(snapshot.get("asked", len(snapshot["peers"])))
        for _ in snapshot.get("events", ()):
            spells.append({})
            sizes.append(set())
    assert sizes == [{40}, {30}, {30}, {30}, {36}]
    first, killed, reset, replaced, joined = spells
    assert len(first | killed) <= 40
    assert len(joined.keys() & (first | killed).keys()) <= 15
    assert Counter(peer.get("role", "honest") for peer in joined.values())["liar"] == 6
    assert all(peer["cooperative"] for peer in killed.values())
    assert not all(peer["cooperative"] for peer in reset.values())
    assert len(replaced | joined) == 36
    assert "hostile_samples" not in snapshots(tmp_path)[0]
    assert 0 <= snapshots(tmp_path)[-1]["hostile_samples"] < 0.5


def test_a_partition_splits_the_links_until_it_heals(run, tmp_path):
    done = run("event = [{at = 5, do = 'partition', cycles = 30}]", "sim", "--cycles", 55)
    split, healed = (event["recovery"] for event in json.loads(done.stdout)["events"])
    assert split["largest_component"] is None
    assert healed["largest_component"] <= 20


def test_delay_and_loss_begin_and_end(run, tmp_path):
    scenario = """event = [
        {at = 6, do = "delay", delay = 5, cycles = 3},
        {at = 20, do = "loss", share = 1, cycles = 10},
    ]"""
    run(scenario, "sim", "--cycles", 40)
    with (tmp_path / "out" / "metrics.csv").open() as file:
        rows = {int(row["cycle"]): row for row in csv.DictReader(file)}
    # No answer comes in time, so nobody moves.
    assert [float(rows[cycle]["links_kept"]) > 0.5 for cycle in (6, 9, 20)] == [False, True, False]
    joined = [float(rows[cycle]["largest_component"]) > 0.5 for cycle in (20, 30, 40)]
    assert joined == [True, False, True]


@pytest.mark.parametrize("backend", ["local", "processes"])
def test_loopback_refuses_a_partition_before_it_starts(run, tmp_path, backend):
    done = run("event = [{at = 5, do = 'partition'}]", "swarm", "--backend", backend)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: the {backend} backend cannot do the event `partition`")
    assert not (tmp_path / "out").exists()
