"""A peer whose applications take no turns sleeps through the steps that have nothing to do."""

from itertools import pairwise

import pytest

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import GetState
from tests.wire.lab import Lab


def settled(app):
    lab = Lab()
    hosts = [lab.add(app=(app,)) for _ in range(8)]
    for host in hosts[1:]:
        host.join(hosts[0].address)
    lab.run(20)
    return lab, hosts[1]


def wakes(lab, host, cycles):
    moments, wake = [], host.peer.wake
    host.peer.wake = lambda now: moments.append(now) or wake(now)
    lab.run(cycles)
    return moments


@pytest.mark.parametrize(("app", "least", "most"), [("external", 2, 6), ("pd", 10, 10)])
def test_only_a_peer_that_plays_wakes_for_every_step(app, least, most):
    lab, host = settled(app)
    cycles = host.node.stats.cycles
    assert least <= round(len(wakes(lab, host, 10)) / 10) <= most
    assert host.node.stats.cycles == cycles + 10
    assert len(host.friends) == 7


def ask_while_dozing(lab, host, peer):
    """Returns when the question was asked, and a list for when it ended."""
    while host.peer.deadline - lab.now < 0.35:
        lab.run(0.01)
    ended, host.node.now = [], lab.now
    token = host.node.requests.open(peer, host.node.now, lambda *_: ended.append(lab.now), None)
    host.node.send(peer, GetState(token, "external"))
    return lab.now, ended


def test_a_question_still_times_out_within_a_step():
    lab, host = settled("external")
    friend = host.overlay.friends()[0]
    lab.passes = lambda packet: packet.source != friend.address
    asked, ended = ask_while_dozing(lab, host, friend)
    lab.run(2)
    assert 0 <= ended[0] - asked - host.node.requests.timeout <= 0.1001


def test_a_handshake_ends_the_doze_so_that_it_is_tried_again_in_time():
    lab, host = settled("external")
    asked, _ = ask_while_dozing(lab, host, Contact(b"n" * 32, lab.address()))
    moments = [asked, *wakes(lab, host, 0.6)]
    assert len(moments) > 5
    assert max(b - a for a, b in pairwise(moments)) < 0.102
