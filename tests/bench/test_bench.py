"""The benchmarks' arithmetic, and that they run. Nothing here depends on how fast anything is."""

import json
import socket
import sys
from contextlib import ExitStack

import pytest
import trio

from bench import Missing
from bench.costs import Options, floor, pair, releases, report, rest, swarms
from bench.rig import agents, history
from bench.soaks import churn, pubsub_soak
from slacerd.errors import SlacerdError
from tests.support import Process


def reading(cycle, **given):
    usual = {"cooperation": 1.0, "mean_degree": 10, "answered": 100, "lag": 0.01, "seconds": 2}
    totals = dict.fromkeys(("cpu", "datagrams", "bytes", "peer_cycles", "floor_samples"), 0)
    return swarms.Reading(cycle=cycle, **usual | totals | given)


def row(rules, peers, ratio, datagrams=20, kept_up=True):
    settled = {"floor_ratio": ratio, "datagrams_per_peer_cycle": datagrams, "kept_up": kept_up}
    settled["floors_per_peer_cycle"] = ratio * datagrams
    return {"rules": rules, "peers": peers, "added_pss_kb_per_peer": 100, "settled": settled}


FIRST = reading(6, cpu=5, datagrams=1000, bytes=7, peer_cycles=600, floor_samples=1)
TOTALS = {"cpu": 5.5, "datagrams": 11_000, "bytes": 1_000_007, "peer_cycles": 800}


def test_a_window_counts_only_what_happened_in_it():
    last = reading(8, **TOTALS, floor_samples=3)
    found = swarms.window([FIRST, last], [1000, 5, 15, 1000], peers=100)
    assert found["cpu_us_per_datagram"] == pytest.approx(50)
    assert found["floor_ratio"] == pytest.approx(5)
    assert found["floors_per_peer_cycle"] == pytest.approx(250)
    assert found["cpu_ms_per_peer_cycle"] == pytest.approx(2.5)
    assert (found["datagrams_per_peer_cycle"], found["bytes_per_peer_cycle"]) == (50, 5000)
    assert found["kept_up"]


@pytest.mark.parametrize("trouble", [{"lag": 0.2}, {"answered": 50}])
def test_a_window_says_when_peers_fell_behind(trouble):
    last = reading(8, **TOTALS, floor_samples=2, **trouble)
    assert not swarms.window([FIRST, last], [10, 10], peers=100)["kept_up"]


def test_silent_peers_do_not_count_towards_the_goal():
    readings = [reading(1, cooperation=0.97), reading(2, answered=60), reading(3, cooperation=0.98)]
    assert swarms.reached(readings, 100) == 3
    assert swarms.reached(readings[:2], 100) is None


@pytest.mark.parametrize(
    ("series", "flat"),
    [
        ([10, 50, 90] + [100] * 9, True),  # Tables fill.
        ([100] * 10 + [500, 100], True),  # One spike.
        (list(range(100, 112)), False),
        ([100] * 9 + [110] * 3, False),
    ],
)
def test_a_soak_is_flat_unless_it_keeps_growing(series, flat):
    assert churn.trend(series, 0.02, 0)["flat"] == flat


def test_targets_are_met_or_missed_by_the_figures():
    rows = [row("paper", 200, 4, 101), row("paper", 2000, 5), row("steady", 200, 2)]
    rows += [row("steady", 2000, 1, kept_up=False), row("steady", 10_000, 5)]
    rows[-1]["defecting"] = {"floor_ratio": 6, "kept_up": True}
    results = report.conclude({"swarms": rows, "pair": {"ipv8_ratio": 4.9}})
    assert {name: (results[name], one["met"]) for name, one in results["targets"].items()} == {
        "swarms_not_settled": (1, False),
        "floor_ratio": (5, True),
        "paper_datagrams": (101, False),
        "steady_datagrams": (20, True),
        "paper_2000_over_200": (1.25, True),
        "steady_10000_over_200": (2.5, False),
        "defecting_10000_over_200": (1.5, True),
        "packed_peer_kb": (100, True),
        "ipv8_ratio": (4.9, False),
    }
    assert report.text(results).count("MISSED") == 4
    assert results["paper_floors_per_peer_cycle"] == 5 * 20
    assert report.text(results).count("steady_floors_per_peer_cycle") == 1


def test_two_releases_are_compared_by_their_cost_and_their_network():
    def side(cpu, clustering, kept_up=True):
        network = dict.fromkeys(releases.NETWORK, 1) | {"clustering": clustering}
        return {"cpu_ms_per_peer_cycle": cpu, "network": network, "kept_up": kept_up}

    rows = [
        {"rules": "paper", "peers": 9, **releases.compare(side(4, 0.5), side(3, 0.25))},
        {"rules": "steady", "peers": 9, **releases.compare(side(4, 0, False), side(1, 0))},
    ]
    results = report.conclude({"releases": rows})
    assert {name: (results[name], one["met"]) for name, one in results["targets"].items()} == {
        "releases_fell_behind": (1, False),
        "paper_over_0_1": (0.75, True),
        "paper_network_gap": (0.5, False),
    }


def test_without_the_history_there_is_no_release_to_compare_with(tmp_path):
    with pytest.raises(Missing, match="git fetch --unshallow"):
        history.unpack("0.1", tmp_path, repository=tmp_path)


def test_a_tiny_swarm_of_each_release_runs_beside_the_other():
    try:
        found = releases.run_pair(True, peers=8, rules="paper", cycle=0.25)
    except Missing as reason:
        pytest.skip(str(reason))
    for side in (found["release_0_1"], found["today"]):
        assert side["cycles"][0] >= swarms.FILLING
        assert side["network"]["mean_degree"] > 1


def test_the_floor_sends_100_bytes():
    with floor.Floor() as one:
        assert len(one.relay(1)) == 100


def test_both_pairs_answer_every_request_and_never_look_beyond_loopback(monkeypatch):
    from ipv8.messaging.interfaces.lan_addresses.addressprovider import AddressProvider

    searches = []
    monkeypatch.setattr(AddressProvider, "discover_addresses", searches.append)
    costs = trio.run(pair.compare, 1)["cpu_us_per_datagram"]
    assert set(costs["16_in_flight"]) == {"slacerd", "pyipv8", "pyipv8_unsigned"}
    assert not searches


def test_agents_join_and_their_links_are_counted():
    with ExitStack() as stack:
        seed = agents.start_slacerd(stack)
        assert agents.links(seed) == 0
        agents.start_slacerd(stack, seed)
        agents.wait_until(lambda: agents.links(seed) == 1, "a link")


def test_daemons_at_rest_are_weighed_beside_another_cluster(monkeypatch):
    monkeypatch.setattr(rest.serf, "start_cluster", agents.start_cluster)  # CI has no Serf.
    monkeypatch.setattr(rest, "OLD_DAEMONS", 2)
    try:
        found = rest.compare(2, settling=0, watching=0)
    except Missing as reason:
        pytest.skip(str(reason))
    assert found["slacerd"]["friends"] == found["slacerd"]["counted"] == 1
    assert found["release_0_1"]["rss_kb"] > 10_000
    assert found["slacerd"]["most_datagrams_per_cycle"] > 0


def test_a_tiny_run_reports_its_parts_and_names_what_it_skipped():
    command = (sys.executable, "-m", "bench", "serf", "swarms", "--quick", "--json")
    sizes = ("--peers", 8, "--rules", "paper", "--cycle", 0.4)
    with Process(*sizes, command=command, env={"PATH": ""}) as run:
        assert run.wait() == 0, run.stderr
        results = json.loads(run.stdout)
    assert "install serf" in results["skipped"]["serf"]
    (swarm,) = results["swarms"]
    assert swarm["settled"]["cycles"][0] >= swarms.FILLING
    assert swarm["settled"]["bytes_per_peer_cycle"] > swarm["settled"]["datagrams_per_peer_cycle"]


def test_a_tiny_soak_replaces_peers_and_watches_the_workers():
    found = churn.measure(0, peers=4, cycle=0.25)
    assert found["replaced"] == churn.MIN_SAMPLES - 1
    assert min(found["trends"]["workers_descriptors"]["quarters"]) > 2 * 4
    assert all("flat" in one for one in found["trends"].values())


def test_a_tiny_soak_of_pubsub_replaces_peers_and_counts_deliveries():
    found = {figure.name: figure.value for figure in trio.run(pubsub_soak.soak, 8, 6, 0.1)}
    assert found["peers replaced"] == 8
    assert found["deliveries owed in rooms"] == 3 * 8
    assert found["calls failed"] < found["calls"]
    assert found["deliveries owed"] >= 3 * 8 * pubsub_soak.PER_CYCLE
    assert found["deliveries missing"] < found["deliveries owed"]  # The rest depends on speed.
    assert found["deliveries repeated"] == 0


def test_the_floor_says_what_to_do_when_the_firewall_drops_its_datagrams(monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(socket.socket, "sendto", refuse)
    with pytest.raises(SlacerdError, match="nf_conntrack_max"):
        floor.measure(Options(quick=True))
