"""The search for a peer by its id, in the event engine."""

import itertools
from collections import Counter
from random import Random

import pytest

from bench.simulations.search import SEARCHING, measure, prebuilt, settled
from slacerd.apps.loader import blueprints
from slacerd.errors import Busy
from slacerd.lab.sim.network import Network
from slacerd.lab.sim.settings import EventEngine
from slacerd.lab.sim.world import introduce
from slacerd.protocol import messages as m
from slacerd.protocol.address import Contact, pack_address
from slacerd.protocol.met import MAX_MET, Met
from slacerd.protocol.search import basics, helper, searcher
from slacerd.protocol.search.basics import HOST, LOOK_UP, NOTHING, SPREAD
from slacerd.wire.codec import decode
from slacerd.wire.traversal_messages import Directions
from tests.protocol.properties import LyingNeighbour
from tests.wire.paths.internet import Internet, id_of, session

TOKEN = b"12345678"


def watch(network):
    """Return a list that gains the sender, the address and the message of each search message."""
    seen = []

    def tap(sender, to, packet, frame):
        if isinstance(message := decode(packet, True, Counter()), SEARCHING):
            seen.append((sender, to, message))
        return True

    network.tap = tap
    return seen


def find(network, machine, id, **options):
    results = []
    machine.node.search.find(id, results.append, **options)
    assert results == []
    network.run(network.now + 2)
    (result,) = results
    return result


def strangers(machines):
    asker = machines[0]
    known = {*asker.node.links, *asker.node.sampler.seats}
    return asker, next(one for one in machines[1:] if one.contact.id not in known)


def test_ids_are_found_soon_and_cheaply_though_a_tenth_drop_searches_or_lie():
    figures = measure(*prebuilt(400, seed=1), searches=100, bad=0.1)
    assert (figures["found"], figures["wrong"]) == (1, 0)
    assert figures["most_messages"] <= 300


def test_ids_are_found_under_the_papers_rule():
    assert measure(*settled(50, seed=1, cycles=4, rules="paper"), searches=20)["found"] == 1


def test_peers_that_are_never_searched_have_no_search():
    _, machines = settled(20, seed=1, cycles=10)
    assert {machine.node._search for machine in machines} == {None}


def test_a_second_search_costs_nothing_and_a_fresh_one_follows_a_move():
    network, machines = prebuilt(200, seed=2)
    asker, target = strangers(machines)
    assert find(network, asker, target.contact.id) == target.contact
    seen = watch(network)
    assert find(network, asker, target.contact.id) == target.contact
    assert seen == []
    target.node.me = moved = Contact(target.contact.id, network.addresses.alone())
    assert find(network, asker, moved.id, fresh=True) == moved


def test_callers_share_a_search_and_each_hears_that_nobody_has_the_id():
    network, machines = prebuilt(100, seed=3)
    seen, results = watch(network), []
    for _ in range(5):
        machines[0].node.search.find(b"x" * 32, results.append)
    network.run(2)
    assert results == [None] * 5
    assert sum(sender is machines[0] for sender, *_ in seen) == searcher.ASKED


def test_an_answer_cannot_be_altered_or_used_again():
    network, machines = prebuilt(200, seed=4)
    asker, target = strangers(machines)
    seen = watch(network)
    find(network, asker, target.contact.id)
    found = next(message for *_, message in seen if isinstance(message, m.Found))
    assert basics.is_signed(found, "")
    elsewhere = network.addresses.alone()
    for change in {"token": TOKEN}, {"address": elsewhere}, {"introducers": (elsewhere,)}:
        assert not basics.is_signed(found._replace(**change), "")
    assert not basics.is_signed(found._replace(id=asker.contact.id), "")


def test_a_peers_own_searches_keep_to_a_rate_and_a_bounded_queue():
    network, machines = prebuilt(60, seed=5)
    asker, asked = machines[0], []
    network.tap = lambda *packet: asked.append(packet)  # Which loses them.
    for _ in range(searcher.MAX_WAITING):
        asker.node.search.find(network.rng.randbytes(32), lambda peer: None)
    with pytest.raises(Busy, match="searches for peers are waiting"):
        asker.node.search.find(b"x" * 32, lambda peer: None)
    network.run(10)
    assert searcher.BURST / 2 < len(asked) <= 1.2 * (searcher.BURST + 12 * searcher.RATE)


@pytest.mark.parametrize(
    ("ids", "groups", "bound"),
    [(1, 1, helper.PEER_SPREADS), (50, 1, helper.GROUP_SPREADS), (50, 50, helper.STRANGER_SPREADS)],
)
def test_spreading_is_bounded_for_a_peer_a_group_and_all_strangers(ids, groups, bound):
    network, (victim, *_) = prebuilt(40, seed=6)
    seen, rng = watch(network), network.rng
    senders = [
        Contact(rng.randbytes(32), pack_address(f"198.18.{n % groups}.{n + 1}", 7470))
        for n in range(ids)
    ]
    friend = next(iter(victim.node.links.values())).peer
    for sender in [*senders * (400 // ids), friend]:
        victim.node.receive(sender, m.Search(rng.randbytes(8), b"x" * 32, SPREAD, HOST), 0.0)
    spread_for = [to for _, to, message in seen if isinstance(message, m.Spreading)]
    assert len(spread_for) == bound[1] + 1
    assert spread_for[-1] == friend.address


def test_one_group_cannot_push_out_the_adverts_of_others():
    network, (holder, honest, *_) = prebuilt(40, seed=7)
    holder.node.receive(honest.contact, m.Advert(b"", b"key-0001"), 0.0)
    for n in range(2 * helper.MAX_ADVERTS):
        sybil = Contact(network.rng.randbytes(32), pack_address("198.18.0.1", 1 + n))
        holder.node.receive(sybil, m.Advert(b"", b"key-0002"), 0.0)
    seen = watch(network)
    asker = Contact(b"a" * 32, network.addresses.alone())
    holder.node.receive(asker, m.Search(TOKEN, b"key-0001", LOOK_UP, HOST), 0.0)
    assert [to for _, to, _ in seen] == [honest.address]


@pytest.mark.parametrize(("asker", "told"), [("198.18.0.1", False), ("192.168.1.9", True)])
def test_a_private_address_is_told_only_within_the_lan(asker, told):
    network, (target, *_) = prebuilt(40, seed=8)
    node, private, seen = target.node, pack_address("192.168.1.2", 7470), watch(network)
    node.scoped, node.me = True, Contact(node.me.id, private)
    sender = Contact(b"a" * 32, pack_address(asker, 7470))
    node.receive(sender, m.Search(TOKEN, node.me.id, NOTHING, HOST), 0.0)
    assert [message.address for *_, message in seen] == [private if told else b""]


@pytest.mark.parametrize("host", ["192.168.1.2", "127.0.0.1", "224.0.0.1"])
def test_a_signed_answer_from_the_public_cannot_name_an_address_behind_the_router(host):
    network, machines = prebuilt(200, seed=9)
    asker, target = strangers(machines)
    asker.node.scoped = True
    target.node.driver.whereabouts = lambda: (b"", (pack_address(host, 7470),))
    with pytest.MonkeyPatch.context() as patch:  # The target does not keep to the scopes.
        fits = basics.fits
        receive = target.node.receive

        def carelessly(*letter):
            patch.setattr(basics, "fits", lambda address, scope: True)
            receive(*letter)
            patch.setattr(basics, "fits", fits)

        target.node.receive = carelessly
        assert find(network, asker, target.contact.id, fresh=True) is None
    assert any(machine.node.stats.drops["private_address"] for machine in machines)


@pytest.mark.parametrize("kind", ["ordinary", "random"])
def test_the_answer_lets_one_home_call_another_that_it_has_never_heard_of(kind):
    internet = Internet(given={"app": ("external",)}, scoped=True)
    *_, target = internet.several(*["public"] * 5, kind)
    internet.run(8)
    asker = internet.add("random")
    internet.until(lambda: asker.node.links, within=2)
    directory = asker.peer.traversal.directory
    asker.peer.traversal._handlers[Directions] = lambda *_: None
    directory.hearsay.clear()
    assert id_of(target) not in directory.first_hand
    answers = []
    asker.node.search.find(
        id_of(target), lambda peer: asker.node.probe(peer, answers.append), fresh=True
    )
    internet.until(lambda: answers, within=2)
    assert answers == [id_of(target)]
    assert session(asker, target).relayed


def test_the_size_of_a_network_is_estimated_within_a_factor_of_two():
    network, _ = prebuilt(40, seed=10)
    for size in 2000, 20_000:
        ids = [network.rng.randbytes(4) for _ in range(size)]
        samples = [b"".join(network.rng.sample(ids, MAX_MET)) for _ in range(searcher.ASKED)]
        assert size / 2 < searcher.estimate_size(samples) < size * 2
    assert searcher.estimate_size([]) == 0


def test_the_latest_peers_met_are_kept_at_their_latest_addresses():
    met, peers = Met(), [Contact(bytes([n]) * 32, bytes([n]) * 6) for n in range(1, MAX_MET + 2)]
    for peer in [*peers[:-1], moved := Contact(peers[0].id, b"6" * 18), peers[-1]]:
        met.add(peer)
    assert [met.get(peer.id) for peer in peers] == [moved, None, *peers[2:]]


def test_searching_changes_nothing_that_the_papers_rule_does():
    def outcome(searching):
        network = Network(0, EventEngine(jitter=0))
        plans, machines = blueprints({"rules": "paper"}, cooperating=False), []
        for number in range(30):  # Each peer gets a generator of its own, and so does the network.
            network.rng = Random(number)
            machines.append(network.add(plans))
        network.rng = Random(30)
        introduce(network, machines, machines)
        found = []
        for cycle in range(1, 6):
            network.run(cycle)
            for asker, target in itertools.pairwise(machines) if searching else ():
                asker.node.search.find(target.contact.id, found.append, fresh=True)
        assert any(found) == searching
        overlays = [machine.node.overlays["pd"] for machine in machines]
        return [(one.strategy, one.utility.value, one.friends()) for one in overlays]

    assert outcome(searching=True) == outcome(searching=False)


def test_no_run_of_lies_misleads_a_search_or_gets_the_liar_into_a_room():
    run = LyingNeighbour(Random(0).randbytes(4000)).run()
    assert run.sent == set(SEARCHING)
    assert run.found > 10
    assert run.friendships > 100
