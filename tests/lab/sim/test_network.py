"""The virtual network does to packets what its settings say."""

import hashlib

import pytest

from tests.protocol.stage import swarm


def arrivals(count=2000, stream=False, **conditions):
    """Send numbered packets at time 0. Returns each arrival's number and time, in order."""
    network, (a, b) = swarm((2, {}), **conditions)
    network.kill(a)  # So that it sends nothing of its own.
    came = []
    b.receive = lambda sender, packet, stream, now: came.append((int(packet), now))
    for number in range(count):
        network.carry(a, b.address, b"%d" % number, stream)
    network.run(5)
    return came


def test_without_jitter_packets_keep_their_order_and_take_the_delay():
    assert arrivals(50, delay=0.25, jitter=0) == [(number, 0.25) for number in range(50)]


def test_jitter_reorders_and_keeps_the_mean():
    numbers, times = zip(*arrivals(delay=0.2, jitter=0.5), strict=True)
    assert list(numbers) != sorted(numbers) == list(range(2000))
    assert (min(times), sum(times) / 2000, max(times)) == pytest.approx((0.1, 0.2, 0.3), abs=0.005)


@pytest.mark.parametrize(
    ("conditions", "distinct", "total"),
    [({"loss": 0.2}, 1600, 1600), ({"loss": 1}, 0, 0), ({"duplication": 0.3}, 2000, 2600)],
)
def test_packets_are_lost_and_repeated_at_their_rates(conditions, distinct, total):
    numbers = [number for number, _ in arrivals(**conditions)]
    assert (len(set(numbers)), len(numbers)) == pytest.approx((distinct, total), rel=0.04)


def test_a_stream_turns_loss_into_delay_and_never_repeats():
    came = arrivals(stream=True, loss=0.2, duplication=1)
    assert sorted(number for number, _ in came) == list(range(2000))
    assert sum(time > 0.05 for _, time in came) == pytest.approx(400, rel=0.15)
    assert not arrivals(10, stream=True, loss=1)


def test_a_killed_peer_neither_hears_nor_speaks():
    network, (a, b) = swarm((2, {}), delay=0.3)
    network.run(3)
    network.kill(b)
    speakers = set()
    network.tap = lambda sender, *_: speakers.add(sender) or True
    network.run(6)
    assert speakers == {a}


def traffic(seed, encrypt):
    network, _ = swarm((8, {}), seed=seed, encrypt=encrypt, loss=0.1, duplication=0.1)
    packets = []
    network.tap = lambda sender, to, packet, stream: packets.append((network.now, packet)) or True
    network.run(3)
    assert len(packets) > 200
    assert any(b"cooperate" in packet for _, packet in packets) != encrypt
    return hashlib.sha256(repr(packets).encode()).hexdigest()


@pytest.mark.parametrize("encrypt", [False, True])
def test_a_seed_fixes_every_packet(encrypt):
    assert traffic(1, encrypt) == traffic(1, encrypt) != traffic(2, encrypt)
