import gzip
import json
from dataclasses import replace
from itertools import pairwise

from slacerd.lab.analysis.measures import measure
from slacerd.lab.dashboard import frame, history
from slacerd.lab.dashboard.history import History
from tests.lab.dashboard.runs import add, spread, tribes


def decoded(snapshot):
    return json.loads(gzip.decompress(frame.encode_frame(snapshot)))


def links_of(sent):
    ends = [sent["ids"][end] for end in sent["links"]]
    return {frozenset(pair) for pair in zip(ends[::2], ends[1::2], strict=True)}


def true_links(snapshot):
    return {frozenset((peer.id, link)) for peer in snapshot.peers() for link in peer.links}


def test_a_frame_holds_every_peer_and_link_of_a_small_swarm():
    snapshot = tribes(3, cooperating=20)
    sent = decoded(snapshot)
    assert links_of(sent) == true_links(snapshot)
    strategies = [sent["kinds"][kind]["strategy"] for kind in sent["kind"]]
    assert list(zip(sent["ids"], strategies, sent["utility"], strict=True)) == [
        (peer.id, peer.strategy, peer.utility) for peer in snapshot.peers()
    ]


def test_a_large_swarm_is_sampled_by_neighbourhood():
    snapshot = tribes(0, peers=5 * frame.MAX_PEERS)
    sent = decoded(snapshot)
    assert (len(set(sent["ids"])), sent["peers"]) == (frame.MAX_PEERS, len(snapshot))
    assert links_of(sent) <= true_links(snapshot)
    # Peers picked one by one would keep a fifth of their links.
    assert len(sent["links"]) > 0.99 * sum(sent["degree"])


def test_too_many_links_are_thinned_and_marked(monkeypatch):
    monkeypatch.setattr(frame, "MAX_LINKS", 100)
    sent = decoded(tribes(0))
    assert sent["thinned"]
    assert 50 < len(links_of(sent)) <= 100
    assert set(sent["degree"]) == {9}


def test_a_long_run_keeps_its_ends_its_events_and_its_sudden_changes(monkeypatch):
    monkeypatch.setattr(history, "MAX_MOMENTS", 30)
    run = History({})
    states = [tribes(0, peers=10, cooperating=count) for count in (0, 10)]
    measures = [measure(state) for state in states]
    for cycle in range(300):
        events = ["partition"] if cycle == 171 else []
        snapshot = replace(states[cycle > 77], cycle=cycle, extra={"events": events})
        run.add(snapshot, measures[cycle > 77])
    cycles = [moment.cycle for moment in run.moments]
    assert len(cycles) == 30
    assert {0, 77, 78, 171, *range(294, 300)} <= set(cycles)
    assert max(b - a for a, b in pairwise(cycles)) < 30


def test_frames_and_events_are_bounded(monkeypatch):
    monkeypatch.setattr(history, "MAX_FRAME_BYTES", 5_000)
    run = add(History({}), *(tribes(cycle, events=["x" * 999] * 20) for cycle in range(20)))
    assert 3_000 < sum(len(moment.frame) for moment in run.moments) <= 5_000
    assert [len(event["label"]) for event in run.events] == [history.MAX_LABEL] * history.MAX_EVENTS


def test_a_page_is_sent_only_what_it_lacks():
    document = spread().document(after=5)
    assert [moment["cycle"] for moment in document["moments"]] == [5, 6]
    assert document["kept"] == [1, 2, 3, 4, 5, 6, 7]


def test_health_that_is_no_number_is_left_out():
    run = add(History({}), tribes(0, asked=60, lag=float("nan"), drops="many", events="one"))
    assert (run.moments[0].health, run.events) == ({"asked": 60}, ())
