"""On wire 2 a session is made anew every few minutes, and idle ones can be kept by agreement."""

import pytest

from bench.rig.second2 import DATA, FINISH, INIT
from slacerd.protocol.messages import GetState, Note
from slacerd.wire.sessions.connection import LIFETIME
from slacerd.wire.sessions.session import MAX_PACKETS
from tests.wire.lab import Caller, notes_of


def session_ids(host):
    return set(host.transport.table.sessions)


@pytest.mark.parametrize("hazard", ["none", "reordering", "lost handshakes"])
def test_no_message_is_lost_at_a_change_of_keys_and_the_old_keys_go(lab, hazard):
    a, b = lab.network(2, games=1)
    heard, sent, seen = [notes_of(a), notes_of(b)], [], set()
    first = session_ids(a) | session_ids(b)
    if hazard == "reordering":
        lab.delay = lambda: lab.rng.uniform(0, 0.1)
    elif hazard == "lost handshakes":
        lab.passes = lambda packet: packet.kind == DATA or lab.rng.random() < 0.4
    while lab.now < 10_000 + 2.4 * LIFETIME:
        sent.append(len(sent).to_bytes(4))
        a.overlay.tell(b.contact, sent[-1])
        b.overlay.tell(a.contact, sent[-1])
        lab.run(0.05)
        seen.add(a.transport.session(b.id).id)
    lab.run(0.2)
    assert sorted(heard[0]) == sorted(heard[1]) == sent
    assert len(seen) >= 3
    assert len(session_ids(a)) == 1
    assert session_ids(a) == session_ids(b)
    assert not first & session_ids(a)
    assert not a.node.stats.timeouts + b.node.stats.timeouts


def test_a_session_that_cannot_be_renewed_ends(lab):
    host = lab.add()
    caller = Caller(host, claim=b"")  # A visitor cannot be called.
    while caller.say([3, 1, ""]) == []:
        assert lab.now < 10_000 + 2.6 * LIFETIME
        lab.run(1)
    assert lab.now > 10_000 + 2.4 * LIFETIME


def test_a_session_is_renewed_long_before_its_counter_runs_out(lab):
    host, friend = lab.network(2)
    worn = host.transport.session(friend.id)
    worn.sent = MAX_PACKETS // 2
    lab.run(2)
    assert host.transport.session(friend.id) is not worn


@pytest.mark.parametrize(
    ("wires", "idle", "handshakes"), [((1, 2), 60, 0), ((1, 2), 200, 1), ((1,), 60, 1)]
)
def test_a_session_is_kept_for_the_node_only_while_the_other_end_keeps_it_too(
    lab, wires, idle, handshakes
):
    host, other, answers = lab.add(), lab.add(wires=wires), []
    host.transport.policy.also_keep = lambda: [other.id]

    def ask():
        token = host.node.requests.open(
            other.contact, host.node.now, lambda peer, answer, _: answers.append(answer), None
        )
        host.node.send(other.contact, GetState(token, ""))

    ask()
    lab.run(idle)
    start = len(lab.log)
    ask()
    lab.run(0.05)
    assert len(answers) == 2
    assert all(answers)
    assert sum(packet.data[:2] == bytes([2, INIT]) for packet in lab.log[start:]) == handshakes


def test_messages_after_a_lost_finish_still_open_the_session(lab):
    host, other = lab.add(), lab.add()
    notes = notes_of(other)
    lab.passes = lambda packet: packet.kind != FINISH or lab.now > 10_000.05
    for payload in (b"lost", b"second"):
        host.node.send(other.contact, Note("pd", payload))
        lab.run(0.1)
    assert notes == [b"second"]
