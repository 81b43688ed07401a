"""Gets a message to a peer unread and unaltered, and says for certain whom one came from.

It joins the parts that do the work: the dialler, the responder, the table of sessions and the
monitor of UDP.

- A message to a stranger waits for the handshake.
- A packet too large for a datagram goes over TCP.
- An address that a peer only claims gets nothing but greetings, until it answers one.
- A session on TCP, or under a key that is being retired, is made anew while it still works.
"""

from collections.abc import Mapping, Sequence

from slacerd.protocol.address import Contact
from slacerd.protocol.links import Link
from slacerd.protocol.stats import Stats
from slacerd.wire.carrier import MAX_DATAGRAM, MAX_PACKET, Carrier, Transport
from slacerd.wire.credentials import Credentials
from slacerd.wire.dialler import Dialler
from slacerd.wire.errors import Refused
from slacerd.wire.handshake import CHALLENGE, DATA, HELLO, OPEN, PUBLIC_NETWORK
from slacerd.wire.responder import Responder
from slacerd.wire.session import DATA_HEADER, Session
from slacerd.wire.table import MAX_UNANSWERED, SessionTable
from slacerd.wire.udp_monitor import UdpMonitor

__all__ = ["MAX_DATAGRAM", "MAX_PACKET", "Credentials", "Envelope", "Transport"]


class Envelope:
    def __init__(
        self,
        credentials: Credentials,
        transport: Transport,
        stats: Stats,
        timeout: float,
        friends: Mapping[bytes, Link],
    ) -> None:
        self.networks = networks = tuple(credentials.networks) or (PUBLIC_NETWORK,)
        self.sessions = table = SessionTable(timeout, friends)
        self._carrier = carrier = Carrier(transport, stats)
        self._udp = udp = UdpMonitor()
        self.dialler = Dialler(credentials, networks, carrier, table, udp, self.send_on)
        self._responder = Responder(credentials, networks, carrier, table, udp)
        table.on_forget = lambda session: self._responder.cookies.spend(session.serial)
        self._claim = bytes([len(credentials.claim)]) + credentials.claim
        self._drops = stats.drops
        self._swept = 0.0
        self._udp_retries = 0

    @property
    def udp_blocked(self) -> bool:
        return self._udp.blocked

    def proved_address(self, id: bytes) -> bytes:
        """Where that peer has shown that it receives packets, whatever it claims; or nothing."""
        session = self.sessions.current.get(id)
        if session is None or session.opening:
            return b""
        if session.stream and session.peer.address[:-2] == session.route[:-2]:
            return session.peer.address  # A connection comes from a port of its own.
        return session.route

    def send(self, to: Contact, message: bytes, now: float) -> None:
        if session := self.sessions.usable(to.id, now):
            self.send_on(session, message)
        else:
            self.dialler.dial(to, message, now)

    def receive(
        self, packet: bytes, source: bytes, stream: bool, now: float
    ) -> tuple[Session, bytes] | None:
        """A message, perhaps empty, and its session; None for a handshake. Raises Refused."""
        if len(packet) > (MAX_PACKET if stream else MAX_DATAGRAM):
            raise Refused("too_large")
        kind = packet[:2]
        if kind == DATA:
            session = self.sessions.by_id.get(packet[2:10])
            if session is None:
                raise Refused("unknown_session")
            message = session.open(packet, DATA_HEADER)
        elif kind == OPEN:
            session, message = self._responder.on_open(packet, source, stream, now)
        elif kind == HELLO:
            self._responder.on_hello(packet, source, stream)
            return None
        elif kind == CHALLENGE:
            self.dialler.on_challenge(packet, stream, now)
            return None
        else:
            raise Refused("unknown_type" if kind[:1] == DATA[:1] else "unknown_version")
        session.allowance.spend(1, now)
        if stream and session.stream and session.serial and source[:-2] == session.route[:-2]:
            session.route = source  # The initiator may have connected anew.
        self.sessions.on_heard(session, now)
        return session, message

    def on_unanswered(self, id: bytes, asked: float, allowed: int = MAX_UNANSWERED) -> None:
        """A question asked at that time went unanswered. After `allowed`, dial that peer anew."""
        self.sessions.on_unanswered(id, asked, allowed)

    def tick(self, now: float) -> None:
        """Retry handshakes and forget idle sessions. Call it several times in each timeout."""
        self.dialler.retry(now)
        if now - self._swept >= self.sessions.timeout:
            self._swept = now
            self._responder.cookies.age()
            self.sessions.forget_idle(now)
            self._udp.review(self.sessions.current.values(), now, self.sessions.timeout)
            self._renew(now)

    def rekey(self, networks: Sequence[bytes]) -> None:
        """Use these network keys from now on, and end what was begun under any other."""
        self.networks = self._responder.networks = tuple(networks) or (PUBLIC_NETWORK,)
        self.dialler.rekey(self.networks)
        for session in [s for s in self.sessions.by_id.values() if s.network not in self.networks]:
            self.sessions.forget(session)

    def send_on(self, session: Session, message: bytes) -> None:
        packet = session.seal(message, self._claim)
        if not session.stream and len(packet) <= MAX_DATAGRAM:
            self._carrier.send(packet, session.route, False)
        elif session.peer.address[:-2] == session.route[:-2]:
            self._carrier.send(packet, session.route, True, session.peer.address)
        elif session.stream:
            self._carrier.send(packet, session.route, True)
        elif not self.dialler.half_full:
            self.dialler.dial(session.peer, message, session.used)
        else:  # Strangers can ask for such calls, so half the room is kept for our own.
            self._drops["queue_full"] += 1

    def _renew(self, now: float) -> None:
        """Move sessions to the first key, and see whether one friend on TCP answers over UDP."""
        current = self.sessions.current.values()
        # Only the initiator, since the two ends may differ on which key is first.
        due = [s for s in current if s.network != self.networks[0] and not s.serial]
        if on_tcp := [s for s in current if s.stream and s.peer.id in self.sessions.friends]:
            self._udp_retries += 1
            due.append(on_tcp[self._udp_retries % len(on_tcp)])
        for session in due:
            self.dialler.dial(session.peer, b"", now)
