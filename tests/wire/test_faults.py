"""Faults that gossip daemons have met in the field, where the protocol must rule them out."""

import pytest

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import MAX_NAME, GetState, State
from slacerd.wire.carrier import MAX_DATAGRAM
from tests.wire.lab import Lab, Stranger, at, is_one_network

HOUR = 3600


@pytest.fixture(params=[(1,), (1, 2)], ids=["wire 1", "wire 2"])
def lab(request):
    return Lab(wires=request.param)


def cut_udp(lab, host):
    lab.passes = lambda packet: packet.stream or host.address not in (packet.source, packet.to)


def mend(lab):
    lab.passes = lambda packet: True


def addresses_of(id, hosts):
    return {table[id] for host in hosts for table in (host.known, host.friends) if id in table}


# A peer advertises an address that does not work.


def test_a_peer_is_known_where_others_see_it_and_learns_that_too(lab):
    hosts = lab.network(4)
    for host in hosts:
        assert addresses_of(host.id, hosts) == {host.address} == {host.node.me.address}


def test_a_peer_that_advertises_loopback_is_known_where_others_see_it(lab):
    hosts = [lab.add(claim=at("127.0.1.1")) for _ in range(3)]
    for host in hosts[1:]:
        host.join(hosts[0].address)
    lab.until(lambda: all(len(host.known) == 2 and host.friends for host in hosts))
    for host in hosts:
        assert addresses_of(host.id, hosts) == {host.address}


# UDP is blocked.


@pytest.mark.parametrize("size", [1, 5])
def test_without_udp_a_peer_carries_on_says_so_and_goes_back_when_it_can(lab, size):
    others = lab.network(size) if size > 1 else [lab.add()]
    host = lab.add()
    cut_udp(lab, host)
    host.join(others[0].address)
    lab.until(lambda: host.friends and host.transport.udp_blocked)
    for _ in range(20):
        lab.run(0.5)
        assert host.transport.udp_blocked
        assert size == 1 or not any(other.transport.udp_blocked for other in others)
    assert host.overlay.utility.value == 1
    assert not host.node.stats.timeouts

    mend(lab)
    lab.run(15)
    start = len(lab.log)
    lab.run(3)
    assert not any(peer.transport.udp_blocked for peer in (host, *others))
    assert {packet.stream for packet in lab.log[start:]} == {False}


def test_both_of_a_pair_can_tell_that_udp_is_blocked(lab):
    host, other = lab.add(), lab.add()
    cut_udp(lab, host)
    other.join(host.address)
    lab.until(lambda: host.transport.udp_blocked and other.transport.udp_blocked)


def test_friends_outlast_udp_being_blocked_and_their_connections_breaking(lab):
    host, *_ = lab.network(4)
    friends = host.friends
    cut_udp(lab, host)
    for _ in range(60):
        lab.run(0.5)
        assert friends.items() <= host.friends.items()
        if lab.now % 5 < 0.5:
            lab.disconnect(host)
    assert host.transport.udp_blocked


def test_a_peer_that_can_call_by_udp_but_is_only_called_by_tcp_can_tell(lab):
    host = lab.add()
    for _ in range(3):
        assert not host.transport.udp_blocked
        Stranger(host).say([3, 1, ""], stream=True)
    assert host.transport.udp_blocked
    Stranger(host).say([3, 1, ""])
    assert not host.transport.udp_blocked


def test_dead_peers_are_not_taken_for_blocked_udp(lab):
    host, *others = lab.network(6)
    for other in others:
        lab.kill(other)
    for _ in range(40):
        lab.run(0.5)
        assert not host.transport.udp_blocked


# A message outgrows the datagram.


@pytest.mark.parametrize(("view", "name"), [(20, "pd"), (20, "x" * MAX_NAME), (100, ""), (256, "")])
def test_a_full_ipv6_view_arrives(lab, view, name):
    host, asker, answers = (
        lab.add(at("2001:db8::1"), view_size=view),
        lab.add(at("2001:db8::2")),
        [],
    )
    host.overlay.name = name
    for number in range(view):
        host.overlay.links.hear(Contact(number.to_bytes(32), at(f"2001:db8:1::{number:x}")), 1)
    token = asker.node.requests.open(
        host.contact, asker.node.now, lambda peer, answer, _: answers.append(answer), None
    )
    asker.node.send(host.contact, GetState(token, ""))
    lab.until(lambda: answers)
    assert isinstance(answers[0], State)
    assert len(answers[0].links) == view
    assert all(packet.stream or len(packet.data) <= MAX_DATAGRAM for packet in lab.log)


def test_ipv6_peers_with_the_default_view_need_no_tcp(lab):
    hosts = [lab.add(at(f"2001:db8:{n}::1"), rules="paper", restlessness=1.0) for n in range(24)]
    for host in hosts[1:]:
        host.join(hosts[0].address)
    lab.until(lambda: all(len(host.known) == 20 for host in hosts))
    lab.until(lambda: sum(len(host.friends) == 20 for host in hosts) > 3)
    lab.run(2)
    assert max(len(packet.data) for packet in lab.log) > 1100
    assert not any(packet.stream for packet in lab.log)


# A peer comes back.


@pytest.mark.parametrize("clock", [0, -HOUR, HOUR])
def test_views_settle_on_the_new_address_of_a_peer_that_returns(lab, clock):
    old, *others = lab.network(6, games=3)
    new = lab.restart(old, lab.address(), clock=clock)
    new.join(others[0].address)
    lab.until(lambda: addresses_of(new.id, others) == {new.address}, cycles=12)
    for _ in range(15):
        lab.run(1)
        assert addresses_of(new.id, others) == {new.address}
    assert new.friends


def test_a_peer_that_restarts_knowing_nobody_is_found_again(lab):
    old, *others = lab.network(4)
    new = lab.restart(old)
    lab.until(lambda: new.friends and len(new.known) == 3, cycles=10)
    lab.run(10)
    assert new.friends.keys() == {other.id for other in others if new.id in other.friends}


# The sides of a partition forget each other.


@pytest.mark.parametrize("cut_off", [1, 3])
def test_a_split_longer_than_every_timeout_heals_with_the_seed_dead(lab, cut_off):
    seed, *hosts = lab.network(7, games=1, rules="paper")
    lab.run(20)
    lab.kill(seed)
    side = {host.address[:-2] for host in hosts[:cut_off]}
    lab.passes = lambda packet: (packet.source[:-2] in side) == (packet.to[:-2] in side)
    lab.run(100)  # Ten times the longest timeout.
    assert not addresses_of(hosts[0].id, hosts[cut_off:])
    assert not addresses_of(hosts[-1].id, hosts[:cut_off])
    mend(lab)
    lab.until(lambda: is_one_network(hosts), cycles=60)


# Clocks differ or jump.


def test_clocks_an_hour_apart_change_nothing():
    def outcome(clocks):
        lab = Lab()
        hosts = [lab.add(clock=clock) for clock in clocks]
        for host in hosts[1:]:
            host.join(hosts[0].address)
        lab.run(15)
        assert all(host.friends and len(host.node.known()) == 5 for host in hosts)
        return [host.node.stats.timeouts for host in hosts], [h.node.stats.cycles for h in hosts]

    assert outcome([0, HOUR, -HOUR] * 2) == outcome([0] * 6)


@pytest.mark.parametrize("pause", [20, HOUR])
def test_a_peer_that_was_suspended_resumes_without_a_burst(lab, pause):
    host, *_ = lab.network(5)
    stats = host.node.stats

    def a_cycles_work():
        packets, cycles = stats.packets_sent, stats.cycles
        lab.run(1)
        return stats.packets_sent - packets, stats.cycles - cycles

    usual = max(a_cycles_work()[0] for _ in range(5))
    lab.kill(host)
    lab.run(20)  # Long enough for all the others to forget it.
    host.clock += pause - 20
    lab.hosts[host.address] = host
    lab.arm(host)
    for _ in range(15):
        packets, cycles = a_cycles_work()
        assert packets <= 2 * usual
        assert cycles <= 1
    assert host.friends
    assert host.overlay.utility.value == 1
