"""The measures of messages, on sightings whose every figure is known."""

import pytest

from slacerd.apps.pubsub.formats import MAX_MESSAGE
from slacerd.lab.analysis.snapshot import PeerRecord, Snapshot
from slacerd.lab.workload import settings
from slacerd.lab.workload.ledger import Ledger
from slacerd.lab.workload.settings import Workload
from slacerd.lab.workload.users import STAMP, Costs, Sighting, pack, unpack

A, B, C, D = (bytes([number]) * 32 for number in range(4))
NOTHING = Costs()


class Books:
    def __init__(self):
        self.ledger = Ledger(Workload(), seed=1)
        self.roles = {A: "honest", B: "honest", C: "honest"}
        self.ledger.enrol(self.roles, 0)

    def join(self, id, now, role="honest"):
        self.roles[id] = role
        self.ledger.enrol(self.roles, now)

    def at(self, now, *sightings, costs=NOTHING, cycle=1):
        peers = (PeerRecord(id.hex(), "", True, [], None, role) for id, role in self.roles.items())
        return self.ledger.measure(
            Snapshot.from_peers("", now, peers), sightings, costs, now, cycle
        )


def seen(published, peer, delay=0.0, sender=b""):
    return Sighting(STAMP.pack(published) * 2, published, peer, published + delay, sender)


def test_a_message_counts_once_it_has_had_time_and_a_late_peer_makes_it_good():
    books = Books()
    early = books.at(2, seen(1, A), seen(1, B, 0.5, A))
    assert (early["messages"], early["delivery"], early["delay_median"]) == (0, None, None)
    assert (books.at(3)["messages"], books.at(4)["delivery"]) == (1, 0.5)
    late = books.at(9, seen(1, C, 7, B))
    assert (late["messages"], late["delivery"]) == (1, 1)
    assert late["delay_p99"] == pytest.approx(7, rel=0.005)


def test_a_newcomer_is_owed_only_later_messages_and_a_dead_peer_none():
    books = Books()
    books.join(D, 2)
    both = [seen(1, A), seen(1, B, 0.1, A), seen(1, D, 2, A), seen(3, A), seen(3, B, 0.1, A)]
    assert books.at(5, *both)["delivery"] == 2 / 5
    del books.roles[C]
    books.ledger.enrol(books.roles, 5)
    assert books.at(6)["delivery"] == 2 / 3


def test_what_cheats_get_is_counted_apart():
    books = Books()
    books.join(D, 0, "freerider")
    figures = books.at(4, seen(1, A), seen(1, D, 0.1, A), seen(2, A), costs=Costs(4, 5, 1000, 3))
    assert (figures["delivery"], figures["hostile_delivery"]) == (0, 0.5)
    assert figures["delay_median"] is None
    assert (figures["bodies_per_delivery"], figures["bytes_per_delivery"]) == (1.25, 250)
    assert figures["messages_refused"] == 3


def test_the_trace_is_of_the_latest_message_and_delays_are_in_cycles():
    sightings = [seen(1, A), seen(2, C), seen(2, A, 1, C), seen(1, B, 1, A), seen(90, B)]
    figures = Books().at(99, *sightings, cycle=10)
    assert figures["trace"] == {"origin": 2, "delays": [0.1, None, 0], "senders": [2, None, None]}
    assert figures["delay_median"] == pytest.approx(0.1, rel=0.005)


def test_origins_are_honest_and_stay_until_they_die():
    ledger = Ledger(Workload(message_rate=6, origins=2), seed=1)
    roles = {A: "honest", B: "honest", C: "honest", D: "liar"}
    assert ledger.enrol(roles, 0)
    assert not ledger.enrol(roles, 1)
    del roles[ledger.origins[0]]
    assert ledger.enrol(roles, 2)
    assert (set(ledger.origins), ledger.rate) == (roles.keys() - {D}, 3)


def test_sightings_cross_between_processes_unchanged():
    sightings = [seen(1.25, A), seen(1.25, B, 0.5, A), seen(2, A, 0.5, C)]
    assert unpack(pack(sightings)) == sightings


def test_the_sizes_allowed_are_those_that_a_message_can_have():
    assert (STAMP.size, MAX_MESSAGE) == (settings.SMALLEST, settings.LARGEST)
