"""A peer's TCP side: the same packets as on UDP, each after its length in four bytes.

A connection is made when there is something to send, serves both ways, and ends when idle. Whatever
goes wrong with it ends only that connection.
"""

import socket
from collections import Counter
from collections.abc import Callable

import trio

from slacerd.daemon import sockaddr
from slacerd.daemon.accept import serve_connections
from slacerd.endpoint import Endpoint
from slacerd.wire.envelope import MAX_PACKET

MAX_INCOMING = 256
MAX_PER_HOST = 64  # Of other hosts; this one may use them all.
MAX_OUTGOING = 256
MAX_UNSENT = 512 << 10  # Bytes for one connection.

# Seconds. The end that connected gives up first, so it never writes to one that is closing.
GREETING = 5.0  # To connect, or for a caller to send an authentic message.
IDLE_OUTGOING = 10.0
IDLE_INCOMING = 15.0

# Takes a packet and where it came from, and says whether it held an authentic message.
Deliver = Callable[[bytes, bytes], bool]


class _Connection:
    def __init__(self, idle: float) -> None:
        self.unsent = bytearray()
        self.scope = trio.move_on_at(trio.current_time() + GREETING)
        self.wanted = trio.Event()
        self._idle = idle

    def prolong(self) -> None:
        self.scope.deadline = trio.current_time() + self._idle


class Streams:
    def __init__(
        self, nursery: trio.Nursery, local: Endpoint, deliver: Deliver, drops: Counter[str]
    ) -> None:
        self.max_outgoing = MAX_OUTGOING
        self._nursery = nursery
        self._local = local
        self._deliver = deliver
        self._drops = drops
        self._connections: dict[bytes, _Connection] = {}
        self._outgoing = 0

    async def listen(self, listener: socket.socket) -> None:
        await serve_connections([listener], self._accept, limit=MAX_INCOMING, per_host=MAX_PER_HOST)

    def send(self, packet: bytes, to: bytes, otherwise: bytes) -> None:
        connection = self._connections.get(to) or self._connections.get(otherwise)
        if connection is None and otherwise and self._outgoing < self.max_outgoing:
            self._outgoing += 1
            connection = self._connections[otherwise] = _Connection(IDLE_OUTGOING)
            self._nursery.start_soon(self._connect, otherwise, connection)
        if connection is None:
            self._drops["queue_full" if otherwise else "unreachable"] += 1
        elif len(connection.unsent) + len(packet) > MAX_UNSENT:
            self._drops["queue_full"] += 1
        else:
            connection.unsent += len(packet).to_bytes(4) + packet
            connection.wanted.set()

    async def _accept(self, stream: trio.SocketStream, remote: Endpoint) -> None:
        address = sockaddr.packed(remote)
        connection = self._connections[address] = _Connection(IDLE_INCOMING)
        try:
            with connection.scope:
                await self._converse(stream, address, connection, trusted=False)
        finally:
            self._release(address, connection)

    async def _connect(self, address: bytes, connection: _Connection) -> None:
        family = socket.AF_INET if len(address) == 6 else socket.AF_INET6
        try:
            with connection.scope, trio.socket.socket(family) as sock:
                if self._local.host not in ("::", "0.0.0.0"):
                    await sock.bind(
                        (self._local.host, 0)
                    )  # Others take us to be where we call from.
                await sock.connect(sockaddr.plain(address))
                connection.prolong()
                await self._converse(trio.SocketStream(sock), address, connection, trusted=True)
        except* (OSError, trio.BrokenResourceError):
            pass  # What that cost is counted below.
        finally:
            self._outgoing -= 1
            self._release(address, connection)

    def _release(self, address: bytes, connection: _Connection) -> None:
        if connection.unsent:
            self._drops["tcp_failed"] += 1
        if self._connections.get(address) is connection:
            del self._connections[address]

    async def _converse(
        self, stream: trio.SocketStream, address: bytes, connection: _Connection, trusted: bool
    ) -> None:
        async def write() -> None:
            while True:
                await connection.wanted.wait()
                while connection.unsent:
                    sent = await stream.socket.send(connection.unsent[: 128 << 10])
                    del connection.unsent[:sent]
                connection.wanted = trio.Event()
                if trusted:
                    connection.prolong()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            received = bytearray()
            while data := await stream.receive_some(32 << 10):
                received += data
                while len(received) >= 4 and (size := int.from_bytes(received[:4])) <= MAX_PACKET:
                    if len(received) < 4 + size:
                        break
                    packet = bytes(received[4 : 4 + size])
                    del received[: 4 + size]
                    if self._deliver(packet, address):
                        trusted = True
                        connection.prolong()
                if int.from_bytes(received[:4]) > MAX_PACKET:
                    self._drops["too_large"] += 1
                    break
            nursery.cancel_scope.cancel()
