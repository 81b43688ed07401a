"""Gets a message to a peer unread and unaltered, and says for certain whom one came from.

- A message to a stranger waits for the handshake. That is tried twice over UDP, then over TCP too.
- A packet too large for a datagram goes over TCP.
- Bad bytes get no answer at all. So a peer that lost a session is found out by its silence, and
  after two unanswered questions the handshake is made anew.
- A friend is dialled only at its link's address, whatever gossip says, and its session is kept.
- An address that a peer only claims gets nothing but HELLOs, until it answers one.
- A session on TCP, or under a key that is being retired, is made anew while it still works.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from slacerd.protocol.address import Contact, is_loopback, is_plausible
from slacerd.protocol.links import Link
from slacerd.protocol.stats import Stats
from slacerd.wire import handshake
from slacerd.wire.allowance import HANDSHAKE, Allowances
from slacerd.wire.errors import Refused
from slacerd.wire.handshake import CHALLENGE, DATA, HELLO, OPEN, Cookies
from slacerd.wire.identity import Identity
from slacerd.wire.session import DATA_HEADER, MAX_PACKETS, OPEN_HEADER, Session

MAX_DATAGRAM = 1200
MAX_PACKET = 64 << 10
MAX_SESSIONS = 4096
MAX_DIALS = 1024
MAX_WAITING = 4 << 20  # Bytes of messages that wait for handshakes.
TRIES, UDP_TRIES = 4, 2
MAX_DOUBTS = 2
BLOCKED_AFTER = 3  # Calls in a row that only TCP could carry: our own, or different peers'.
# In timeouts of idleness. A session is accepted for longer than it is used, as the other side's
# idea of when it ended may differ a little.
USED_FOR, KEPT_FOR = 2.5, 3.5


class Transport(Protocol):
    def send_datagram(self, packet: bytes, to: bytes) -> None: ...

    def send_frame(self, packet: bytes, to: bytes, otherwise: bytes) -> None:
        """Use the connection with `to` if there is one; else connect to `otherwise`, if given."""


@dataclass(frozen=True)
class Credentials:
    identity: Identity
    networks: Sequence[bytes]  # The first is used to dial, and all are accepted.
    # Where this peer listens: a whole address, a port on the host that others observe, or nothing.
    claim: bytes
    entropy: Callable[[int], bytes]


@dataclass(slots=True)
class _Dial:
    peer: Contact
    network: bytes
    hello: bytes
    echo: bytes
    waiting: list[bytes]
    tried: float = 0.0
    tries: int = 0
    framed: bool = False  # Whether it was tried over TCP.


class Envelope:
    def __init__(
        self,
        credentials: Credentials,
        transport: Transport,
        stats: Stats,
        timeout: float,
        friends: Mapping[bytes, Link],
    ) -> None:
        self.networks = tuple(credentials.networks) or (handshake.PUBLIC_NETWORK,)
        self.max_sessions = MAX_SESSIONS
        self.tcp_only = False  # A visitor cannot be called back, so it asks this way for much.
        # Told of each peer that has not answered over UDP, and may be dead.
        self.unanswered: Callable[[Contact], None] = lambda peer: None
        self._identity = credentials.identity
        self._claim = bytes([len(credentials.claim)]) + credentials.claim
        self._entropy = credentials.entropy
        self._transport = transport
        self._stats = stats
        self._timeout = timeout
        self._friends = friends
        self._cookies = Cookies(self._identity.id, self._entropy(32))
        self._allowances = Allowances()
        self._sessions: dict[bytes, Session] = {}  # By their own id, the oldest first.
        self._current: dict[bytes, Session] = {}  # The one to send with, by the peer's id.
        self._dials: dict[Contact, _Dial] = {}
        self._echoes: dict[bytes, _Dial] = {}
        self._waiting = 0
        self._swept = 0.0
        self._probes = 0
        self._only_tcp = 0
        self._tcp_callers: set[bytes] = set()

    @property
    def udp_blocked(self) -> bool:
        return max(self._only_tcp, len(self._tcp_callers)) >= BLOCKED_AFTER

    def send(self, to: Contact, message: bytes, now: float) -> None:
        session = self._current.get(to.id)
        if session and now - session.used < USED_FOR * self._timeout and session.sent < MAX_PACKETS:
            session.used = now
            self._send(session, message)
        else:
            self._dial(to, message, now)

    def receive(
        self, packet: bytes, source: bytes, stream: bool, now: float
    ) -> tuple[Session, bytes] | None:
        """A message, perhaps empty, and its session; None for a handshake. Raises Refused."""
        if len(packet) > (MAX_PACKET if stream else MAX_DATAGRAM):
            raise Refused("too_large")
        kind = packet[:2]
        if kind == DATA:
            session = self._sessions.get(packet[2:10])
            if session is None:
                raise Refused("unknown_session")
            message = session.open(packet, DATA_HEADER)
        elif kind == OPEN:
            session, message = self._on_open(packet, source, stream, now)
        elif kind == HELLO:
            challenge = self._cookies.challenge(packet, source, self.networks)
            self._transmit(challenge, source, stream, b"")
            return None
        elif kind == CHALLENGE:
            self._on_challenge(packet, stream, now)
            return None
        else:
            raise Refused("unknown_type" if kind[:1] == DATA[:1] else "unknown_version")
        session.allowance.spend(1, now)
        if stream and session.stream and session.serial and source[:-2] == session.route[:-2]:
            session.route = source  # The initiator may have connected anew.
        session.used = session.heard = now
        session.doubts = 0
        self._current[session.peer.id] = session
        return session, message

    def doubt(self, id: bytes, since: float, allowed: int = MAX_DOUBTS) -> None:
        """A question asked at that time went unanswered."""
        session = self._current.get(id)
        if session and session.heard <= since:
            session.doubts += 1
            if session.doubts >= allowed or session.opening:
                del self._current[id]

    def tick(self, now: float) -> None:
        """Retry handshakes and forget idle sessions. Call it several times in each timeout."""
        for dial in list(self._dials.values()):
            if now - dial.tried >= self._timeout / (TRIES + 1):
                if dial.tries < TRIES:
                    self._greet(dial, now)
                else:
                    self._stats.drops["unreachable"] += len(self._hang_up(dial))
        if now - self._swept >= self._timeout:
            self._swept = now
            self._cookies.age()
            self._sweep(now)
            self._renew(now)

    def rekey(self, networks: Sequence[bytes]) -> None:
        """Use these network keys from now on, and end what was begun under any other."""
        self.networks = tuple(networks) or (handshake.PUBLIC_NETWORK,)
        for dial in [d for d in self._dials.values() if d.network not in self.networks]:
            self._hang_up(dial)
        for session in [s for s in self._sessions.values() if s.network not in self.networks]:
            self._forget(session)

    def _send(self, session: Session, message: bytes) -> None:
        packet = session.seal(message, self._claim)
        if not session.stream and len(packet) <= MAX_DATAGRAM:
            self._transmit(packet, session.route, False, b"")
        elif session.peer.address[:-2] == session.route[:-2]:
            self._transmit(packet, session.route, True, session.peer.address)
        elif session.stream:
            self._transmit(packet, session.route, True, b"")
        elif len(self._dials) < MAX_DIALS / 2 and self._waiting < MAX_WAITING / 2:
            self._dial(session.peer, message, session.used)
        else:  # Strangers can ask for such calls, so half the room is kept for our own.
            self._stats.drops["queue_full"] += 1

    def _transmit(self, packet: bytes, to: bytes, stream: bool, otherwise: bytes) -> None:
        self._stats.packets_sent += 1
        self._stats.bytes_sent += len(packet)
        if stream:
            self._transport.send_frame(packet, to, otherwise)
        else:
            self._transport.send_datagram(packet, to)

    # The initiator.

    def _dial(self, peer: Contact, message: bytes, now: float) -> None:
        if link := self._friends.get(peer.id):
            peer = link.peer
        dial = self._dials.get(peer)
        if not peer.address:
            self._stats.drops["unreachable"] += 1
        elif self._waiting > MAX_WAITING or (dial is None and len(self._dials) >= MAX_DIALS):
            self._stats.drops["queue_full"] += 1
        elif dial is not None:
            self._waiting += len(message)
            dial.waiting.append(message)
        else:
            self._waiting += len(message)
            network = self.networks[0]
            hello, echo = handshake.hello(network, self._entropy(handshake.NONCE_SIZE))
            dial = _Dial(peer, network, hello, echo, [message])
            self._dials[peer] = self._echoes[echo] = dial
            self._greet(dial, now)

    def _greet(self, dial: _Dial, now: float) -> None:
        dial.tried = now
        dial.tries += 1
        address = dial.peer.address
        if not self.tcp_only:
            self._transmit(dial.hello, address, False, b"")
        hurried = self.tcp_only or self._only_tcp >= BLOCKED_AFTER
        if not dial.framed and (hurried or dial.tries > UDP_TRIES):
            dial.framed = True
            self._transmit(dial.hello, address, True, address)
        if dial.tries == UDP_TRIES + 1 and any(dial.waiting):
            self.unanswered(dial.peer)

    def _on_challenge(self, packet: bytes, stream: bool, now: float) -> None:
        dial = self._echoes.get(packet[2:18])
        if dial is None or len(packet) != handshake.CHALLENGE_SIZE:
            raise Refused("unexpected_challenge")
        cookie, id = packet[18:38], packet[38:]
        self._only_tcp = self._only_tcp + 1 if stream else 0
        waiting = self._hang_up(dial)
        if id == self._identity.id:
            return  # A seed list often names the peer itself.
        if dial.peer.id not in (id, b""):
            raise Refused("wrong_peer")
        address, link = dial.peer.address, self._friends.get(id)
        if link and link.peer.address != address:  # Whoever is there may be a relay.
            for message in waiting:
                self.send(link.peer, message, now)
            return
        opening = self._identity.id + dial.hello[2:10] + cookie
        name, key = handshake.session_secrets(self._identity.agree(id), dial.network, id, opening)
        if name in self._sessions:  # The responder chose the cookie, and may have aimed for this.
            raise Refused("replayed")
        peer = dial.peer if dial.peer.id else Contact(id, address)
        allowance = self._allowances.of(address, now)
        session = Session(
            name, key, dial.network, peer, address, stream, allowance, now, 0, opening
        )
        self._remember(session)
        # A seed's id is only a claim so far, so it may not take the place of a working session.
        if dial.peer.id:
            self._current[id] = session
        for message in waiting:
            self._send(session, message)

    def _hang_up(self, dial: _Dial) -> list[bytes]:
        del self._dials[dial.peer], self._echoes[dial.echo]
        self._waiting -= sum(map(len, dial.waiting))
        return dial.waiting

    # The responder.

    def _on_open(
        self, packet: bytes, source: bytes, stream: bool, now: float
    ) -> tuple[Session, bytes]:
        if len(packet) < OPEN_HEADER:
            raise Refused("malformed")
        if session := self._sessions.get(packet[2:10]):
            return session, _split(session.open(packet, OPEN_HEADER))[1]
        opening, id = packet[DATA_HEADER:OPEN_HEADER], packet[14:46]
        serial, network = self._cookies.check(packet[54:74], source, stream, self.networks)
        allowance = self._allowances.of(source, now)
        allowance.spend(HANDSHAKE, now)
        shared = self._identity.agree(id)
        name, key = handshake.session_secrets(shared, network, self._identity.id, opening)
        if name != packet[2:10]:
            raise Refused("forged")
        session = Session(name, key, network, _NOBODY, source, stream, allowance, now, serial)
        claim, message = _split(session.open(packet, OPEN_HEADER))
        session.peer = Contact(id, self._claimed(claim, source) if claim else b"")
        self._remember(session)
        if not stream:
            self._tcp_callers.clear()
        elif claim and len(packet) <= MAX_DATAGRAM and len(self._tcp_callers) < BLOCKED_AFTER:
            self._tcp_callers.add(id)
        return session, message

    def _claimed(self, claim: bytes, source: bytes) -> bytes:
        local = is_loopback(source)
        if len(claim) > 2:
            if is_plausible(claim, local):
                return claim
            self._stats.drops["bad_address"] += 1  # Most likely loopback, by mistake.
        address = source if claim[-2:] == source[-2:] else source[:-2] + claim[-2:]
        if not is_plausible(address, local):
            raise Refused("bad_address")
        return address

    # The table of sessions.

    def _remember(self, session: Session) -> None:
        if len(self._sessions) >= self.max_sessions:
            self._forget(next(s for s in self._sessions.values() if not self._is_friends(s)))
        session.local = is_loopback(session.route)
        self._sessions[session.id] = session

    def _is_friends(self, session: Session) -> bool:
        id = session.peer.id
        return id in self._friends and self._current.get(id) is session

    def _sweep(self, now: float) -> None:
        for id in self._friends:
            if session := self._current.get(id):
                session.used = now
        oldest = now - KEPT_FOR * self._timeout
        for session in [s for s in self._sessions.values() if s.used < oldest]:
            self._forget(session)

    def _renew(self, now: float) -> None:
        """Move sessions to the first key, and see whether one friend on TCP answers over UDP."""
        current = self._current.values()
        if self._only_tcp and any(not s.stream and now - s.heard < self._timeout for s in current):
            self._only_tcp = 0  # So the fault is at the other end.
        # Only the initiator, since the two ends may differ on which key is first.
        due = [s for s in current if s.network != self.networks[0] and not s.serial]
        if on_tcp := [s for s in current if s.stream and s.peer.id in self._friends]:
            self._probes += 1
            due.append(on_tcp[self._probes % len(on_tcp)])
        for session in due:
            self._dial(session.peer, b"", now)

    def _forget(self, session: Session) -> None:
        del self._sessions[session.id]
        self._cookies.spend(session.serial)
        if self._current.get(session.peer.id) is session:
            del self._current[session.peer.id]


_NOBODY = Contact(b"", b"")


def _split(plain: bytes) -> tuple[bytes, bytes]:
    """An OPEN's content: the sender's claim of an address, and its message."""
    if not plain or plain[0] not in (0, 2, 6, 18) or len(plain) <= plain[0]:
        raise Refused("malformed")
    return plain[1 : 1 + plain[0]], plain[1 + plain[0] :]
