"""What became of a call to a seed, and how to find out why a call went unanswered."""

import os
import socket
from typing import Literal, NamedTuple, get_args

import trio

from slacerd.common.system import SMALLEST_READ
from slacerd.net import sockaddr
from slacerd.net.routes import PortRoutes
from slacerd.net.visit import timeout_of
from slacerd.wire.legacy.handshake import NONCE_SIZE, hello
from slacerd.wire.legacy.versions import RANDOM, marked_nonce
from slacerd.wire.peer import WirePeer
from slacerd.wire.sessions.handshake2 import Initiator

# From the best to the worst. A seed with several addresses shows the best.
SeedState = Literal[
    "answered",
    "twin",
    "self",
    "not_a_peer",
    "silent",
    "refused",
    "unreachable",
    "unresolved",
    "waiting",
]
RANK = {state: rank for rank, state in enumerate(get_args(SeedState))}
FAILED = ("not_a_peer", "silent", "refused", "unreachable")

# A MessagePack-RPC call of a method that does not exist. An HTTP server answers it too, since the
# method's name is the blank line that ends a request.
_BAD_REQUEST = b"\x94\x00\x00\xa4\r\n\r\n\x90"
_BY_ANSWER = {
    b"\x94\x01": "this is a control port; give the peer's port, from its --listen",
    b"HTTP/": "this is an HTTP port; give the peer's port, from its --listen",
}
_OTHER_WIRE = {
    1: "it speaks only wire 1, as release 0.1 does; upgrade it, or run without --min-wire 2",
    2: "it speaks only wire 2; run without --max-wire 1",
}


class Outcome(NamedTuple):
    state: SeedState
    detail: str


WAITING = Outcome("waiting", "not tried yet")
OTHER_PROGRAM = Outcome("not_a_peer", "another program has this TCP port; check the port")
# This is how a peer with another network key looks from outside.
IGNORED = Outcome(
    "silent",
    "the port is open, but does not answer as a peer of this network; "
    "check the network key, and that it is the peer's port",
)
_HANDSHAKE_ONLY = Outcome(
    "silent",
    "it answered late or only in part; if it has --members, check that they list this peer's id",
)


async def diagnose(peer: WirePeer, routes: PortRoutes, address: bytes) -> Outcome:
    """Find out why no peer answered there. It costs a datagram on each wire and one connection."""
    network, wires = peer.transport.networks[0], peer.transport.wires
    nonce = marked_nonce(network, os.urandom(RANDOM)) if 2 in wires else os.urandom(NONCE_SIZE)
    greetings = {1: hello(network, nonce)[0], 2: Initiator(network, os.urandom(32)).init()}
    by_wire: dict[int, bytes | OSError | None] = {}

    async def greet(wire: int) -> None:
        by_wire[wire] = await _exchange(peer, routes, address, socket.SOCK_DGRAM, greetings[wire])

    async with trio.open_nursery() as nursery:
        for wire in greetings:
            nursery.start_soon(greet, wire)
        tcp = await _exchange(peer, routes, address, socket.SOCK_STREAM, b"")
    answered = {wire for wire, answer in by_wire.items() if isinstance(answer, bytes)}
    if answered.intersection(wires):
        return _HANDSHAKE_ONLY
    if answered:
        return Outcome("silent", _OTHER_WIRE[answered.pop()])
    udp = next((error for error in by_wire.values() if isinstance(error, OSError)), None)
    udp_closed = isinstance(udp, ConnectionError)  # Refused, or on Windows reset.
    if isinstance(tcp, bytes):
        return OTHER_PROGRAM if udp_closed else IGNORED  # A peer listens on both protocols.
    if udp_closed or isinstance(tcp, ConnectionRefusedError):
        return Outcome("refused", "nothing listens on this port; check it, and that the seed runs")
    if error := tcp or udp:
        return Outcome("unreachable", f"{error.strerror}; check the address, and that it is up")
    return Outcome("silent", "no answer by UDP or TCP; check the address and the firewall")


async def identify_program(peer: WirePeer, routes: PortRoutes, address: bytes) -> Outcome:
    """Make OTHER_PROGRAM more exact, since a seed is often given with its daemon's wrong port."""
    answer = await _exchange(peer, routes, address, socket.SOCK_STREAM, _BAD_REQUEST)
    for start, detail in _BY_ANSWER.items():
        if isinstance(answer, bytes) and answer.startswith(start):
            return Outcome("not_a_peer", detail)
    return OTHER_PROGRAM


async def _exchange(
    peer: WirePeer, routes: PortRoutes, address: bytes, kind: socket.SocketKind, message: bytes
) -> bytes | OSError | None:
    """Send the message from a new socket, or only connect if it is empty.

    Returns the start of the answer, or the error, or None if time ran out.
    """
    with trio.move_on_after(timeout_of(peer)):
        try:
            with trio.socket.from_stdlib_socket(routes.open_socket(address, kind)) as sock:
                await sock.connect(sockaddr.plain(address))
                if not message:
                    return b""
                await sock.send(message)
                return await sock.recv(max(16, SMALLEST_READ))
        except OSError as error:
            return error
    return None
