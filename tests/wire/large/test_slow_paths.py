"""On a slow path, nothing is given up or sent again merely because it is still queued."""

import pytest

from slacerd.errors import Busy
from tests.wire.large.slow import MBIT, SlowInternet, overlay, pair
from tests.wire.paths.internet import id_of

WAYS = ["tcp", "punched", "relayed"]
WASTE = 1.5  # The most bytes on the wire for each byte of payload.


def answers_of(machine):
    answers = []
    overlay(machine).app.on_reply = lambda friend, payload, context: answers.append(payload)
    return answers


def ask(a, b, payload):
    assert overlay(a).host.ask(b.contact, payload)


@pytest.mark.parametrize("kind", ["public", "ordinary"])
def test_ten_peers_that_each_send_50_kb_to_all_friends_have_all_confirmed(kind):
    net = SlowInternet(app=("external",))
    machines = net.friends("public", "public", *[kind] * 8)
    links = [net.limit(2 * MBIT, source=machine) for machine in machines]
    answers = [answers_of(machine) for machine in machines]
    for machine in machines:
        assert len(overlay(machine).app.send(bytes(50_000), None)) == 9
    net.until(lambda: sum(map(len, answers)) == 90, within=10)
    assert answers == [[b"ok"] * 9] * 10
    assert sum(link.offered for link in links) < WASTE * 90 * 50_000


@pytest.mark.parametrize("way", WAYS)
def test_a_request_waits_for_a_reply_that_is_queued_at_the_other_end(way):
    net = SlowInternet(app=("external",))
    a, b = pair(net, way)
    link, answers = net.limit(MBIT, source=b), answers_of(a)
    overlay(b).app.on_request = lambda friend, payload: bytes(50_000)
    for _ in range(6):
        ask(a, b, b"?")
    net.until(lambda: len(answers) == 6, within=10)
    assert answers == [bytes(50_000)] * 6
    assert link.offered < WASTE * 6 * 50_000


@pytest.mark.parametrize("way", WAYS)
def test_a_request_to_a_friend_that_dies_in_a_transfer_ends_soon(way):
    net = SlowInternet(app=("external",))
    a, b = pair(net, way)
    net.limit(MBIT, source=a)
    answers = answers_of(a)
    for _ in range(6):
        ask(a, b, bytes(50_000))
    net.run(0.5)
    net.kill(b)
    net.until(lambda: len(answers) == 6, within=2.5)
    assert None in answers


def send_letters(net, a, b, count):
    app, letters = overlay(a).app, []

    def all_ended():
        try:
            while len(letters) < count:
                letters.append(app.send_nowait("room", bytes(50_000), id_of(b).hex()))
        except Busy:
            return False
        return all(letter.ended for letter in letters)

    net.until(all_ended, within=60)
    return letters


@pytest.mark.parametrize(("way", "rate"), [("tcp", MBIT / 4), ("punched", MBIT), ("relayed", MBIT)])
def test_direct_messages_all_arrive_and_are_sent_once(way, rate):
    net = SlowInternet(app=("pubsub",))
    a, b = pair(net, way)
    link = net.limit(rate, source=a)
    letters = send_letters(net, a, b, 12)
    assert [letter.error for letter in letters] == [None] * 12
    assert link.offered < WASTE * 12 * 50_000


@pytest.mark.parametrize("rate", [MBIT, MBIT / 4])
def test_direct_messages_are_sent_once_when_a_later_hop_is_the_slow_one(rate):
    net = SlowInternet(app=("pubsub",))
    a, middle, b = net.friends("public", "public", "public")
    a.node.ban(id_of(b))
    net.run(1)
    link = net.limit(rate, source=middle, to=b)
    letters = send_letters(net, a, b, 12)
    assert [letter.error for letter in letters] == [None] * 12
    assert 12 * 50_000 < link.offered < WASTE * 12 * 50_000


@pytest.mark.parametrize(("way", "size"), [("tcp", 300), ("punched", 1000), ("relayed", 300)])
def test_a_flood_of_small_messages_is_held_to_what_the_link_carries(way, size):
    net = SlowInternet(app=("external",))
    a, b = pair(net, way)
    link, notes, answers = net.limit(20_000, to=b), [], answers_of(a)
    overlay(b).app.on_note = lambda peer, payload: notes.append(payload)
    for tick in range(200):  # 150 kB a second.
        a.node.now = net.network.now
        for _ in range(15_000 // size):
            overlay(a).host.tell(a.node.links[id_of(b)].peer, bytes(size))
        if tick == 50:  # By now the sender has found the link's rate.
            link.offered = 0
            notes.clear()
        if tick % 20 == 10 and tick > 50:
            ask(a, b, b"?")
        net.run(0.1)
    assert link.offered < 1.2 * link.rate * 15
    assert len(notes) * size > 0.5 * link.rate * 15
    net.until(lambda: len(answers) == 7, within=5)
    assert answers == [b"ok"] * 7


@pytest.fixture(scope="module")
def slow_friend():
    """Two friends pass broadcasts on to a third, for eight seconds, at thrice its link's rate."""
    net = SlowInternet(app=("pubsub",))
    origin, _, slow = net.friends("public", "public", "public")
    link, stats = net.limit(20_000, to=slow), overlay(slow).app.stats
    for tick in range(120):  # 64 kB a second.
        if tick == 40:
            link.offered = stats.bytes_received = 0
        for _ in range(8):
            overlay(origin).app.publish_nowait("room", bytes(800))
        net.run(0.1)
    return net, link, stats


def test_peers_that_pass_broadcasts_on_do_not_flood_a_slow_friend(slow_friend):
    net, link, stats = slow_friend
    assert link.offered < WASTE * link.rate * 8
    assert stats.bytes_received > 0.7 * link.rate * 8
    assert net.all_friends()


def test_broadcasts_to_a_slow_friend_waste_little(slow_friend):
    _, link, stats = slow_friend
    assert link.offered < WASTE * stats.bytes_received


def test_friends_that_dialled_each_other_at_once_can_talk_after_a_silence():
    net = SlowInternet(app=("external",))
    a, b = net.add(), net.network.add(net.plans)
    overlay(a).link(b.contact)
    overlay(b).link(a.contact)
    net.run(7)
    assert net.answers(a, b)
