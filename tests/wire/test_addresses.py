"""What a peer says of the addresses on its own host, given what its kernel would answer."""

from types import SimpleNamespace

import pytest

from slacerd.protocol.address import Contact
from tests.wire.lab import Stranger, at

OWN, OUTSIDE = at("10.0.0.9"), at("203.0.113.5")
WILDCARD, LOOPBACK_ONLY = (Contact(bytes([n]) * 32, at("127.0.0.1", 7480 + n)) for n in (0, 1))


def host_with_local_friends(lab, **options):
    host = lab.add(OWN, **options)
    host.peer.addresses.routes = SimpleNamespace(
        facing=lambda address: OWN[:-2], is_taken=lambda address: address == at("10.0.0.9", 7480)
    )
    Stranger(host, at("127.0.0.1", 7999), claim=b"").ask([3, 1, ""])
    for friend in (WILDCARD, LOOPBACK_ONLY):
        host.overlay.links.hear(friend, 1)
        host.node.newscast.merge(friend, 0, (), lab.now)
    return host


@pytest.mark.parametrize(
    ("asker", "seen_at", "claim", "given"),
    [
        ("127.0.0.1", OUTSIDE, None, "127.0.0.1"),
        ("10.0.0.8", OUTSIDE, None, "10.0.0.9"),
        ("198.18.0.1", b"", None, "10.0.0.9"),
        ("198.18.0.1", OUTSIDE, None, "203.0.113.5"),
        ("10.0.0.8", b"", OUTSIDE, "203.0.113.5"),
    ],
    ids=["this host", "the LAN", "unseen", "through a NAT", "advertised"],
)
def test_a_local_friend_on_the_wildcard_is_named_as_the_asker_can_reach_it(
    lab, asker, seen_at, claim, given
):
    host = host_with_local_friends(lab, claim=claim)
    host.node.me = Contact(host.id, seen_at)
    visitor = Stranger(host, at(asker), claim=b"")
    expected = {WILDCARD.id: at(given, 7480), LOOPBACK_ONLY.id: LOOPBACK_ONLY.address}
    assert dict(visitor.ask([3, 1, ""])[6]) == expected
    assert {entry[0]: entry[1] for entry in visitor.ask([1, 2, 0, []])[3]} == expected
    assert host.friends == dict([WILDCARD, LOOPBACK_ONLY])


@pytest.mark.parametrize(("claim", "given"), [(None, OWN), (OUTSIDE, OUTSIDE)])
def test_a_peer_that_is_called_at_a_balancer_gives_its_own_address(lab, claim, given):
    host = host_with_local_friends(lab, claim=claim)
    answer = Stranger(host, claim=b"").ask([25, 7, at("10.0.0.100"), at("10.0.0.8"), b""])
    assert (answer[:2], answer[3]) == ([26, 7], [given])


def test_the_run_stays_the_same_until_the_peer_restarts(lab):
    def run_of(host):
        return Stranger(host).ask([25, 1, b"", b"", b""])[2]

    host = lab.add()
    assert run_of(host) == run_of(host) != run_of(lab.restart(host))
