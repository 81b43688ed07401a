"""Faults of sockets and name servers: real peers on loopback, in this process."""

import errno
import os
import select
import socket
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from random import Random

import pytest
import trio
import trio.testing

from bench.rig import second
from slacerd.apps.loader import blueprints
from slacerd.common.endpoint import Endpoint
from slacerd.common.system import reset_on_close
from slacerd.errors import SlacerdError
from slacerd.net import query, sockaddr, tcp
from slacerd.net.faults import Faults
from slacerd.net.joining import seeds
from slacerd.net.pack import open_pack
from slacerd.net.port import Port
from slacerd.protocol.address import Contact
from slacerd.wire.credentials import Credentials
from slacerd.wire.identity import Identity
from tests.support import PATIENCE
from tests.wire.lab import SETTLED

NONCE = bytes(8)
HELLO = second.hello(second.PUBLIC, NONCE)
CYCLE = 0.1
STILL = 3600  # A cycle so long that no session or cookie lapses, however slow the machine.


@pytest.fixture
async def pack(monkeypatch):
    for limit in ("GREETING", "IDLE_INCOMING"):  # A test that is about one shortens it.
        monkeypatch.setattr(tcp, limit, 2 * PATIENCE)
    with trio.fail_after(PATIENCE):
        async with open_pack() as pack:
            yield pack
            assert not any(peer.stats.drops["internal_error"] for peer in pack.peers)


async def launch(pack, host="127.0.0.1", cycle=STILL, **settings):
    port = Port(Endpoint(host, 0))
    credentials = Credentials(Identity(os.urandom(32)), (), port.local.port.to_bytes(2), os.urandom)
    plans = blueprints(SETTLED | settings, cooperating=True)
    peer = await pack.launch(port, credentials, plans, cycle=cycle, rng=Random(0))
    return peer, port


busy = partial(launch, cycle=CYCLE)


async def until(condition):
    while not condition():
        await trio.sleep(0.01)


async def ask(port):
    """`slacerd query`, again and again if the machine is slow."""
    while True:
        with suppress(SlacerdError):
            return await query.get_state(port.local, "", ())


async def connect(port):
    return await trio.open_tcp_stream(*port.local)


async def read_frame(stream):
    async def read(size):
        data = b""
        while len(data) < size:
            piece = await stream.receive_some(size - len(data))
            assert piece, "the peer closed the connection"
            data += piece
        return data

    return await read(int.from_bytes(await read(4)))


async def greet(stream):
    await stream.send_all(second.frame(HELLO))
    return second.initiate(b"s" * 32, second.PUBLIC, NONCE, await read_frame(stream))


async def answers_by_tcp(port):
    async with await connect(port) as stream:
        session = await greet(stream)
        await stream.send_all(second.frame(session.open(b"", [3, 7, ""])))
        return session.unseal(await read_frame(stream))[:2] == [4, 7]


async def is_closed(stream):
    with suppress(trio.BrokenResourceError):
        while await stream.receive_some():
            pass
    return True


# A message outgrows the datagram.


@pytest.mark.parametrize("view", [20, 100])
async def test_query_gets_a_full_ipv6_view(pack, monkeypatch, view):
    monkeypatch.setattr(query, "TIMEOUT", 0.3)
    peer, port = await launch(pack, view_size=view)
    for number in range(view):
        place = sockaddr.packed(("::1", port.local.port))
        peer.node.overlays["pd"].links.hear(Contact(number.to_bytes(32), place), 1)
    assert len((await ask(port))["links"]) == view


async def test_the_largest_payload_goes_from_peer_to_peer_and_back(pack):
    (a, a_port), (b, b_port), notes = await busy(pack), await busy(pack), []
    for peer in (a, b):
        peer.node.overlays["pd"].app.on_note = lambda sender, payload: notes.append(payload)
    payload = Random(0).randbytes(60 << 10)
    for count, (sender, to, port) in enumerate([(a, b, b_port), (b, a, a_port)], 1):
        while len(notes) < count:  # A note may be lost, if the machine is slow.
            contact = Contact(to.node.me.id, sockaddr.packed(port.local))
            sender.node.overlays["pd"].tell(contact, payload)
            await trio.sleep(0.1)
    assert set(notes) == {payload}


# A seed's name fails or is stale.


class NameServer(trio.abc.HostnameResolver):
    """Knows the names in `records`, and never answers for `slow.test`."""

    def __init__(self):
        self.records, self.asked = {}, Counter()

    async def getaddrinfo(self, host, port, family=0, type=0, proto=0, flags=0):
        name = host.decode()
        self.asked[name] += 1
        if name == "slow.test":
            await trio.sleep_forever()
        if name not in self.records:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, type, 0, "", (host, port)) for host in self.records[name]]

    async def getnameinfo(self, sockaddr, flags):
        raise NotImplementedError


@pytest.fixture
async def names(monkeypatch):
    monkeypatch.setattr(seeds, "RESOLVE_REST", 0.05)
    monkeypatch.setattr("slacerd.net.names.RESOLVE_TIMEOUT", 0.05)
    trio.socket.set_custom_hostname_resolver(server := NameServer())
    return server


async def test_a_seed_is_joined_once_its_name_leads_to_it_among_many(pack, names, nursery):
    async with open_pack() as elsewhere:
        seed, seed_port = await busy(elsewhere, "127.0.0.50")
        (peer, _), faults = await busy(pack), Faults(pack)
        listed = [Endpoint(name, seed_port.local.port) for name in ("slow.test", "seed.test")]
        nursery.start_soon(seeds.keep_joined, pack, dict.fromkeys(listed, b""), CYCLE, faults)

        await until(lambda: "no --join name resolves to a peer" in faults.of(peer))
        names.records["seed.test"] = ["127.0.0.40"]  # Stale.
        await until(lambda: any("no other peer answers" in fault for fault in faults.of(peer)))
        assert not any("resolves" in fault for fault in faults.of(peer))
        names.records["seed.test"] = [f"127.0.0.{n}" for n in range(44, 54)]
        await until(lambda: peer.node.links.get(seed.node.me.id))


async def test_an_island_that_formed_while_the_seed_was_down_joins_it(pack, names, nursery):
    async with open_pack() as elsewhere:
        seed, seed_port = await busy(elsewhere)
        (a, _), (b, b_port) = await busy(pack), await busy(pack)
        while not (a.node.newscast.peers() and b.node.newscast.peers()):
            a.node.join(Contact(b"", sockaddr.packed(b_port.local)))
            await trio.sleep(CYCLE)
        listed = [Endpoint("seed.test", seed_port.local.port)]
        nursery.start_soon(seeds.keep_joined, pack, dict.fromkeys(listed, b""), CYCLE, Faults(pack))
        await until(lambda: names.asked["seed.test"] > 1)
        names.records["seed.test"] = ["127.0.0.1"]
        await until(lambda: len(seed.node.newscast.peers()) == 2)


# A peer that leaves finds itself without links, and makes one.


async def test_a_peer_that_has_said_goodbye_makes_no_new_link(pack):
    async with open_pack() as elsewhere:
        (leaver, _), (other, other_port) = await busy(pack), await launch(elsewhere)
        while not other.node.links.get(leaver.node.me.id):
            leaver.node.join(Contact(b"", sockaddr.packed(other_port.local)))
            await trio.sleep(CYCLE)
        await pack.leave()
        await pack.clock.sleep_until(leaver.deadline + 2 * CYCLE)  # As a slow exit might take.
        assert not leaver.node.links.get(other.node.me.id)
        await until(lambda: not other.node.links.get(leaver.node.me.id))


# Sends fail.


class Failing:
    """A socket whose sends fail as they do when the neighbour table is full."""

    def __init__(self, sock, number):
        self._sock, self._number = sock, number

    def sendto(self, packet, to):
        raise OSError(self._number, os.strerror(self._number))

    def __getattr__(self, name):
        return getattr(self._sock, name)


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOBUFS, errno.EAGAIN])
async def test_a_send_that_fails_is_counted_and_the_peer_lives(pack, number):
    (peer, port), (other, other_port) = await busy(pack), await busy(pack)
    sound, port.udp = port.udp, Failing(port.udp, number)
    try:
        while not peer.node.links.get(other.node.me.id):  # By TCP.
            peer.node.join(Contact(b"", sockaddr.packed(other_port.local)))
            await trio.sleep(CYCLE)
    finally:
        port.udp = sound
    assert peer.stats.drops["send_failed"]
    assert (await ask(port))["id"] == peer.node.me.id.hex()


# One ICMP error ends the receive loop.


async def test_the_datagram_after_an_icmp_error_is_handled(pack):
    _, port = await launch(pack)
    with trio.socket.socket(type=socket.SOCK_DGRAM) as other:
        await other.bind(("127.0.0.1", 0))
        await other.connect(other.getsockname())  # So it refuses anyone else.
        port.udp.connect(other.getsockname())  # Linux tells only a connected socket.
        port.udp.send(b"?")
        watch = select.poll()
        watch.register(port.udp, select.POLLERR)
        assert watch.poll(PATIENCE * 1000)
        await until(lambda: not watch.poll(0))  # The peer's loop has met the error.
        await other.connect(port.local)
        await other.send(HELLO)
        assert second.read_challenge(second.PUBLIC, NONCE, await other.recv(100))


# A broken handshake or a reset takes down the nursery.


@pytest.mark.parametrize("ending", ["reset", "close"])
async def test_a_connection_that_breaks_at_any_point_ends_alone(pack, ending):
    _, port = await launch(pack)
    async with await connect(port) as bystander:
        kept = await greet(bystander)
        await bystander.send_all(second.frame(kept.open(b"", [3, 1, ""])))
        await read_frame(bystander)
        for cut in (None, 0, 2, 4, 50, -1, 10_000):
            async with await connect(port) as stream:
                if cut is not None:
                    session = await greet(stream)
                    asked = [session.open(b"", [3, 1, ""]), session.data([3, 2, ""])]
                    await stream.send_all(b"".join(map(second.frame, asked))[:cut])
                if ending == "reset":
                    reset_on_close(stream, True)
            await bystander.send_all(second.frame(kept.data([3, 2, ""])))
            assert kept.unseal(await read_frame(bystander))[:2] == [4, 2]
    await until(lambda: not port.tcp._connections)


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\0\0\x46\1\2"])
async def test_calling_something_that_is_no_peer_ends_only_that_call(pack, reply):
    _, port = await launch(pack)
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    async with listener:
        address = sockaddr.packed(listener.socket.getsockname())
        port.send_frame(HELLO, address, address)
        async with await listener.accept() as stream:
            await stream.send_all(reply)
            reset_on_close(stream, True)
    await until(lambda: not port.tcp._connections)
    assert await answers_by_tcp(port)


# The bounds on connections.


@pytest.mark.parametrize(
    "junk",
    [b"GET / HTTP/1.1\r\n\r\n", (65_537).to_bytes(4), second.frame(HELLO) * tcp.MAX_STRIKES],
    ids=["http", "too large", "only hellos"],
)
async def test_a_connection_that_brings_junk_is_closed_at_once(pack, junk):
    _, port = await launch(pack)
    async with await connect(port) as stream:
        await stream.send_all(junk)
        assert await is_closed(stream)


async def test_a_caller_that_says_nothing_authentic_is_closed_however_it_dribbles(
    pack, monkeypatch
):
    monkeypatch.setattr(tcp, "GREETING", 0.2)
    monkeypatch.setattr(tcp, "MAX_STRIKES", 10**9)
    _, port = await launch(pack)
    async with await connect(port) as idle, await connect(port) as dribbling:
        with pytest.raises(trio.BrokenResourceError):  # noqa: PT012
            while True:
                await dribbling.send_all(second.frame(HELLO))
                await trio.sleep(0.02)
        assert await is_closed(idle)


async def test_a_connection_that_falls_idle_is_closed(pack, monkeypatch):
    monkeypatch.setattr(tcp, "IDLE_INCOMING", 0.05)
    _, port = await launch(pack)
    async with await connect(port) as stream:
        await stream.send_all(second.frame((await greet(stream)).open(b"", [3, 1, ""])))
        assert await is_closed(stream)


async def test_one_connection_too_many_is_closed_until_there_is_room(pack, monkeypatch):
    monkeypatch.setattr(tcp, "MAX_INCOMING", 3)
    _, port = await launch(pack)
    held = [await connect(port) for _ in range(4)]
    assert await is_closed(held[-1])
    for stream in held:
        await stream.aclose()
    await until(lambda: not port.tcp._connections)
    await trio.testing.wait_all_tasks_blocked()
    assert await answers_by_tcp(port)


async def test_bytes_that_wait_for_tcp_are_bounded_and_starve_no_other_connection(pack):
    peer, port = await launch(pack)
    port.tcp.max_outgoing, packet = 40, b"\1" * 60_000
    with ExitStack() as held:
        closed = [held.enter_context(socket.socket()) for _ in range(41)]
        for sock in closed:
            sock.bind(("127.0.0.1", 0))
            for _ in range(60):
                port.send_frame(packet, b"", sockaddr.packed(sock.getsockname()))
        waiting = [len(connection.unsent) for connection in port.tcp._connections.values()]
        assert len(waiting) == 40
        assert len(packet) < min(waiting) < max(waiting) <= tcp.MAX_UNSENT
        assert sum(waiting) <= tcp.MAX_BACKLOG + 40 * len(packet)
        await until(lambda: peer.stats.drops["tcp_failed"] == 40)
    assert port.tcp._backlog == 0
    assert f"TCP port {port.local.port} is blocked" in " ".join(Faults(pack).of(peer))
