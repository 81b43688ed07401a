"""A peer's TCP side: the same packets as on UDP, each after its length in four bytes.

A connection is made when there is something to send, serves both ways, and ends when it is idle or
brings only junk. Whatever goes wrong with it ends only that connection.
"""

import socket
from collections import Counter
from collections.abc import Callable

import trio

from slacerd.common.endpoint import Endpoint
from slacerd.common.system import close_on_fork
from slacerd.net import sockaddr
from slacerd.net.accept import serve_connections
from slacerd.wire.carrier import MAX_DATAGRAM, MAX_PACKET

MAX_INCOMING = 256
MAX_PER_HOST = 64  # Of other hosts; this one may use them all.
MAX_OUTGOING = 256
MAX_UNSENT = 3 << 20  # Bytes for one connection. It fits all the blocks that `share` asks for.
MAX_BACKLOG = 8 << 20  # For all. Past this each may still hold a frame, so none is starved.
MAX_STRIKES = 64  # Frames in a row that hold no authentic message.
BLOCKED_AFTER = 3  # Connections in a row that a large message needed, and that could not be made.

# Seconds. The end that connected gives up first, so it never writes to one that is closing.
GREETING = 5.0  # To connect, or for a caller to send an authentic message.
IDLE_OUTGOING = 10.0
IDLE_INCOMING = 15.0

# Takes a packet and where it came from, and says whether it held an authentic message.
Deliver = Callable[[bytes, bytes], bool]


class _TcpConnection:
    def __init__(self, address: bytes, idle: float) -> None:
        self.address = address
        self.unsent = bytearray()
        self.scope = trio.move_on_at(trio.current_time() + GREETING)
        self.wanted = trio.Event()
        self.trusted = False  # We made it, or an authentic message came over it.
        self.needed = False  # It was given a large packet of wire 1, which has no other way.
        self._idle = idle

    def prolong(self) -> None:
        self.trusted = True
        self.scope.deadline = trio.current_time() + self._idle


class TcpPool:
    """The TCP connections of one port, by the address at their far end."""

    def __init__(
        self,
        nursery: trio.Nursery,
        local: Endpoint,
        deliver: Deliver,
        drops: Counter[str],
        max_outgoing: int,
    ) -> None:
        self.max_outgoing = max_outgoing
        self._nursery = nursery
        self._local = local
        self._deliver = deliver
        self._drops = drops
        self._connections: dict[bytes, _TcpConnection] = {}
        self._outgoing = 0
        self._backlog = 0
        self._failures = 0

    @property
    def blocked(self) -> bool:
        return self._failures >= BLOCKED_AFTER

    async def listen(self, listener: socket.socket) -> None:
        await serve_connections([listener], self._accept, limit=MAX_INCOMING, per_host=MAX_PER_HOST)

    def send(self, packet: bytes, to: bytes, otherwise: bytes) -> None:
        connection = self._connections.get(to) or self._connections.get(otherwise)
        if connection is None and otherwise and self._outgoing < self.max_outgoing:
            self._outgoing += 1
            connection = self._connections[otherwise] = _TcpConnection(otherwise, IDLE_OUTGOING)
            self._nursery.start_soon(self._connect, connection)
        if connection is None:
            self._drops["queue_full" if otherwise else "unreachable"] += 1
        elif connection.unsent and (
            len(connection.unsent) + len(packet) > MAX_UNSENT or self._backlog > MAX_BACKLOG
        ):
            self._drops["queue_full"] += 1
        else:
            self._backlog += 4 + len(packet)
            connection.unsent += len(packet).to_bytes(4) + packet
            connection.needed |= len(packet) > MAX_DATAGRAM and packet[0] == 1
            connection.wanted.set()

    async def _accept(self, stream: trio.SocketStream, remote: Endpoint) -> None:
        address = sockaddr.packed(remote)
        connection = self._connections[address] = _TcpConnection(address, IDLE_INCOMING)
        try:
            with connection.scope:
                await self._converse(stream, connection)
        finally:
            self._release(connection)

    async def _connect(self, connection: _TcpConnection) -> None:
        family = socket.AF_INET if len(connection.address) == 6 else socket.AF_INET6
        try:
            sock = trio.socket.from_stdlib_socket(close_on_fork(socket.socket(family)))
            with connection.scope, sock:
                # A cookie is good for one host, so call from the one that datagrams come from.
                if not self._local.is_wildcard:
                    await sock.bind((self._local.host, 0))
                await sock.connect(sockaddr.plain(connection.address))
                self._failures = 0
                connection.prolong()
                await self._converse(trio.SocketStream(sock), connection)
        except* (OSError, trio.BrokenResourceError):
            pass  # What that cost is counted below.
        finally:
            self._outgoing -= 1
            # A handshake's last try does not count: that peer is most likely dead.
            self._failures += connection.needed and not connection.trusted
            self._release(connection)

    def _release(self, connection: _TcpConnection) -> None:
        if connection.unsent:
            self._backlog -= len(connection.unsent)
            self._drops["tcp_failed"] += 1
        if self._connections.get(connection.address) is connection:
            del self._connections[connection.address]

    async def _converse(self, stream: trio.SocketStream, connection: _TcpConnection) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write, stream, connection)
            await self._read(stream, connection)
            nursery.cancel_scope.cancel()

    async def _write(self, stream: trio.SocketStream, connection: _TcpConnection) -> None:
        while True:
            await connection.wanted.wait()
            while connection.unsent:
                sent = await stream.socket.send(connection.unsent[: 128 << 10])
                del connection.unsent[:sent]
                self._backlog -= sent
                if connection.trusted:  # On a slow path the queue may never be empty.
                    connection.prolong()
            connection.wanted = trio.Event()

    async def _read(self, stream: trio.SocketStream, connection: _TcpConnection) -> None:
        received, strikes = bytearray(), 0
        while data := await stream.receive_some(32 << 10):
            received += data
            while len(received) >= 4:
                end = 4 + int.from_bytes(received[:4])
                if end > 4 + MAX_PACKET:
                    self._drops["too_large"] += 1
                    return
                if len(received) < end:
                    break
                packet = bytes(received[4:end])
                del received[:end]
                if self._deliver(packet, connection.address):
                    strikes = 0
                    connection.prolong()
                elif (strikes := strikes + 1) >= MAX_STRIKES:
                    return
