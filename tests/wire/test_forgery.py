"""Wire 1: nobody speaks in another's name, recordings change nothing, and nobody shouts."""

from types import SimpleNamespace

import pytest

from bench.rig import second
from bench.rig.second import CHALLENGE, DATA, HELLO, OPEN
from slacerd.protocol.address import Contact
from slacerd.protocol.messages import Note
from slacerd.wire.carrier import MAX_DATAGRAM
from tests.wire.lab import Lab, Packet, Stranger, at

ADD, DROP, ASK = [6, "pd", 1001, b""], [7, "pd", 1000], [3, 1, "pd"]
VICTIM = at("192.0.2.99")


@pytest.fixture
def lab():
    return Lab(wires=(1,))


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


# Forgery.


@pytest.mark.parametrize("message", [ADD, DROP])
def test_a_link_cannot_be_added_or_dropped_in_anothers_name(lab, message):
    host, friend = lab.network(2)
    name = friend.id if message is DROP else lab.add().id
    before, forger = host.state(), Stranger(host, friend.address)
    cookie, _ = second.read_challenge(second.PUBLIC, forger.nonce, forger.challenge)
    for shared in (second.agree(forger.secret, host.id), second.agree(forger.secret, name)):
        session = second.Session(shared, second.PUBLIC, host.id, name, forger.nonce, cookie)
        assert host.hear(session.open(forger.claim, message), forger.address) == ["forged"]
    assert host.state() == before


def test_a_friends_address_does_not_lend_its_name(lab):
    host, friend = lab.network(2)
    assert Stranger(host, friend.address).say(DROP) == []
    assert friend.id in host.friends


def test_an_overheard_session_id_is_of_no_use(lab):
    host, friend = lab.network(2)
    forger, before = Stranger(host), host.state()
    forger.session.id = lab.sent_to(host.address)[-1].data[2:10]
    forger.session.counter = 5000
    for packet in (forger.session.data(DROP), forger.session.open(b"", DROP)):
        assert host.hear(packet, friend.address) == ["forged"]
    assert host.state() == before
    lab.run(2)
    assert not host.drops["replayed"]  # The forged counter did not move the window.


def test_no_byte_of_a_packet_can_be_changed_cut_or_added(lab):
    host = lab.add()
    stranger = Stranger(host)
    for message in (ADD, [7, "pd", 1002]):  # An OPEN, and then a DATA.
        packet, before = stranger.packet(message), host.state()
        for place in range(len(packet)):
            assert host.hear(flipped(packet, place), stranger.address)
            assert host.hear(packet[:place], stranger.address)
        assert host.hear(packet + b"\0", stranger.address)
        assert host.state() == before
        assert host.hear(packet, stranger.address) == []
        assert host.state() != before


@pytest.mark.parametrize("id", [bytes(32), b"\1" + bytes(31)])
def test_an_id_whose_secret_anybody_knows_is_refused(lab, id):
    host = lab.add()
    forger = Stranger(host)
    cookie, _ = second.read_challenge(second.PUBLIC, forger.nonce, forger.challenge)
    session = second.Session(bytes(32), second.PUBLIC, host.id, id, forger.nonce, cookie)
    assert host.hear(session.open(forger.claim, ADD), forger.address) == ["bad_key"]


def test_a_peer_does_not_take_its_own_packets_for_its_friends(lab):
    host, friend = lab.network(2)
    sealed = [p for p in lab.sent_to(friend.address) if p.kind == DATA][-1]
    assert host.hear(sealed.data, friend.address) == ["forged"]


def test_a_twin_with_the_same_identity_enters_no_table(lab):
    host = lab.add()
    assert Stranger(host, secret=host.secret).say(ADD) == ["from_self"]
    assert not host.friends


def answer_hello(lab, host, id):
    """Answer the host's last HELLO, claiming to be `id`."""
    hello = [packet for packet in lab.log if packet.kind == HELLO][-1]
    return host.hear(second.challenge(second.PUBLIC, hello.data[2:10], bytes(20), id), hello.to)


def test_nothing_meant_for_one_peer_is_sent_to_another_at_its_address(lab):
    host, meant = lab.add(), lab.add()
    host.node.send(Contact(meant.id, VICTIM), Note("pd", b"private"))
    assert answer_hello(lab, host, second.public_key(b"x" * 32)) == ["wrong_peer"]
    assert [packet.kind for packet in lab.log] == [HELLO]


def test_a_challenge_that_answers_no_hello_is_refused(lab):
    host = lab.add()
    host.join(VICTIM)
    guess = second.challenge(second.PUBLIC, bytes(8), bytes(20), lab.add().id)
    assert host.hear(guess, VICTIM) == ["unexpected_challenge"]


def test_only_the_peer_that_was_asked_can_answer(lab):
    host, answers = lab.add(), []
    token = host.node.requests.open(
        lab.add().contact, host.node.now, lambda *answer: answers.append(answer), None
    )
    assert Stranger(host).say([4, token, "pd", "defect", False, 9.0, []]) == ["unexpected_answer"]
    assert not answers


def test_no_message_can_be_read_on_the_way(lab):
    host, friend = lab.network(2, rules="paper", restlessness=1.0)
    host.overlay.tell(friend.contact, b"cooperate" * 500)
    lab.run(1)
    assert {packet.stream for packet in lab.log} == {False, True}
    assert not any(b"cooperate" in packet.data for packet in lab.log)


# Replay.


@pytest.mark.parametrize("meanwhile", ["nothing", "the session is forgotten", "a restart"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_recording_of_a_whole_conversation_changes_nothing(lab, meanwhile, stream):
    host = lab.add()
    stranger = Stranger(host)
    sealed = [stranger.packet(message) for message in (ADD, [1, 1, 0, []], [8, 2, "pd", 1, b"C"])]
    for packet in sealed:
        assert host.hear(packet, stranger.address) == []
    assert stranger.id in host.friends
    stranger.say([7, "pd", 1002])
    if meanwhile == "a restart":
        host = lab.restart(host)
    elif meanwhile != "nothing":
        lab.run(20)

    before = host.state()
    host.hear(second.hello(second.PUBLIC, stranger.nonce), stranger.address)
    start = len(lab.log)
    reasons = [host.hear(packet, stranger.address, stream)[0] for packet in sealed]
    first = "bad_cookie" if meanwhile == "a restart" else "replayed"
    assert reasons == [first, *["replayed" if meanwhile == "nothing" else "unknown_session"] * 2]
    assert host.state() == before
    assert not lab.log[start:]


def test_an_open_is_not_accepted_again_once_its_session_was_crowded_out(lab):
    host = lab.add()
    host.transport.policy.max_sessions = 4
    stranger = Stranger(host)
    packet = stranger.packet(ASK)
    assert host.hear(packet, stranger.address) == []
    for _ in range(4):
        Stranger(host).ask(ASK)
    assert host.hear(packet, stranger.address) == ["replayed"]


def test_all_that_a_peer_ever_heard_is_nothing_to_it_after_a_restart(lab):
    _, host, *_ = lab.network(6, rules="paper", restlessness=1.0)
    heard = lab.sent_to(host.address)
    assert {packet.kind for packet in heard} == {HELLO, CHALLENGE, OPEN, DATA}
    host = lab.restart(host)
    before = host.state()
    for packet in heard:
        assert host.hear(packet.data, packet.source) or packet.kind == HELLO
    assert host.state() == before


def test_an_open_for_one_peer_is_nothing_to_another(lab):
    stranger, other = Stranger(lab.add()), lab.add()
    assert other.hear(stranger.packet(ADD), stranger.address) == ["bad_cookie"]


def test_a_cookie_is_proof_of_an_address_only_for_a_while(lab):
    prompt, tardy = Stranger(lab.add()), Stranger(lab.add())
    lab.run(2)
    assert prompt.say(ASK) == []
    lab.run(3)
    assert tardy.say(ASK) == ["replayed"]


# Amplification.


def test_an_address_that_is_not_proved_gets_at_most_thrice_its_bytes(lab):
    host, *_ = lab.network(8)
    spoofer = Stranger(host)
    hello = second.hello(second.PUBLIC, bytes(8))
    packets = [hello, hello[:10], hello[:2], spoofer.challenge, spoofer.packet(ASK)]
    for packet in packets:
        start = len(lab.log)
        host.hear(packet, VICTIM)
        assert sum(len(sent.data) for sent in lab.log[start:]) <= 3 * len(packet)
    lab.run(10)
    assert [packet.kind for packet in lab.sent_to(VICTIM)] == [CHALLENGE]


@pytest.mark.parametrize("elsewhere", [at("10.0.0.2", 53), at("10.0.0.3")])
def test_a_cookie_is_good_only_where_it_was_sent(lab, elsewhere):
    host = lab.add()
    stranger = Stranger(host, at("10.0.0.2"))
    assert host.hear(stranger.packet(ASK), elsewhere) == ["bad_cookie"]


@pytest.mark.parametrize("stream", [False, True])
def test_answers_go_to_the_proved_address_whatever_a_packet_came_from(lab, stream):
    host = lab.add()
    stranger = Stranger(host)
    stranger.ask(ASK)
    assert host.hear(stranger.packet(ASK), VICTIM, stream) == []
    assert lab.log[-1].to == stranger.address


@pytest.mark.parametrize("stream", [False, True])
def test_an_address_that_was_only_claimed_gets_nothing_but_hellos(lab, stream):
    host = lab.add(view_size=100)
    for _ in range(60):
        Stranger(host).say(ADD)
    stranger = Stranger(host, claim=VICTIM)
    for _ in range(20):
        stranger.say(ASK, stream)  # The answer is too large for a datagram.
    lab.run(0.9)
    assert {packet.kind for packet in lab.sent_to(VICTIM)} <= {HELLO}
    assert len(lab.sent_to(VICTIM)) <= 5


def test_a_large_message_reaches_a_claimed_address_that_proves_itself(lab):
    host, notes = lab.add(), []
    public = at("203.0.113.5")
    hidden = lab.hosts[public] = lab.add(claim=public)  # It is reached at both addresses.
    hidden.overlay.app.on_note = lambda peer, payload: notes.append(payload)
    hidden.join(host.address)
    lab.run(0.1)
    host.overlay.tell(Contact(hidden.id, public), bytes(MAX_DATAGRAM))
    lab.run(0.1)
    assert notes == [bytes(MAX_DATAGRAM)]


# Redirection.


def relay(lab, address, between):
    """Someone at `address` who passes on all packets, and so can drop them later."""
    a, b = between

    def hear(data, source, stream):
        lab.carry(Packet(address, b.address if source == a.address else a.address, data, stream))

    lab.hosts[address] = SimpleNamespace(hear=hear, connections={})


@pytest.mark.parametrize("session", ["alive", "lost"])
def test_gossip_cannot_redirect_a_link(lab, session):
    host, friend = lab.network(2)
    relay(lab, VICTIM, (host, friend))
    liar = Stranger(host)
    for _ in range(40):
        assert liar.say([1, 1, 0, [[friend.id, VICTIM, 0, 0xFFFF]]]) == []
        assert host.known[friend.id] == VICTIM
        if session == "lost":
            host.transport.on_unanswered(friend.id, lab.now, allowed=1)
        host.node.join(Contact(friend.id, VICTIM))
        lab.run(0.25)
        assert (host.friends, friend.friends) == (dict([friend.contact]), dict([host.contact]))
    assert not lab.sent_to(VICTIM)


def test_a_copied_link_list_cannot_redirect_a_link(lab):
    host, friend = lab.network(2, rules="paper", w=1.0)
    liar = Stranger(host)
    liar.say([11, "pd", b""])
    host.overlay.get_state(Contact(liar.id, liar.address), host.overlay.rule._consider)
    token = liar.heard()[-1][1]
    liar.say([4, token, "pd", "cooperate", True, 9.0, [[friend.id, VICTIM]]])
    assert host.friends == {friend.id: friend.address, liar.id: liar.address}


def test_a_seed_cannot_put_itself_between_two_friends(lab):
    host, friend = lab.network(2)
    relay(lab, VICTIM, (host, friend))
    host.join(VICTIM)
    lab.run(3)
    assert (host.friends, friend.friends) == (dict([friend.contact]), dict([host.contact]))
    assert not [packet for packet in lab.sent_to(VICTIM) if packet.kind in (OPEN, DATA)]
