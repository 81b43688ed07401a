"""Gets a message to a peer unread and unaltered, and says for certain whom one came from.

- A message to a stranger waits for the handshake. That is tried twice over UDP, then over TCP too.
- A packet too large for a datagram goes over TCP.
- Bad bytes get no answer at all. So a peer that lost a session is found out by its silence, and
  after two unanswered questions the handshake is made anew.
- A friend is dialled only at its link's address, whatever gossip says, and its session is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from slacerd.protocol.address import Contact, is_loopback, is_plausible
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
BLOCKED_AFTER = 3  # Handshakes in a row that only TCP could finish.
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


class Envelope:
    def __init__(
        self,
        credentials: Credentials,
        transport: Transport,
        stats: Stats,
        timeout: float,
        friend: Callable[[bytes], Contact | None],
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
        self._friend = friend
        self._cookies = Cookies(self._identity.id, self._entropy(32))
        self._allowances = Allowances()
        self._sessions: dict[bytes, Session] = {}  # By their own id, the oldest first.
        self._current: dict[bytes, Session] = {}  # The one to send with, by the peer's id.
        self._dials: dict[Contact, _Dial] = {}
        self._echoes: dict[bytes, _Dial] = {}
        self._waiting = 0
        self._swept = 0.0
        self._only_tcp = 0

    @property
    def udp_blocked(self) -> bool:
        return self._only_tcp >= BLOCKED_AFTER

    def send(self, to: Contact, message: bytes, now: float) -> None:
        session = self._current.get(to.id)
        if session and now - session.used < USED_FOR * self._timeout and session.sent < MAX_PACKETS:
            session.used = now
            self._send(session, message)
        else:
            self._dial(self._friend(to.id) or to, message, now)

    def receive(
        self, packet: bytes, source: bytes, stream: bool, now: float
    ) -> tuple[Session, bytes] | None:
        """A message and its session, or None for a step of a handshake. Raises Refused."""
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
            self._sweep(now)

    def rekey(self, networks: Sequence[bytes]) -> None:
        """Use these network keys from now on, and end what was begun under any other."""
        self.networks = tuple(networks) or (handshake.PUBLIC_NETWORK,)
        for dial in [d for d in self._dials.values() if d.network not in self.networks]:
            self._hang_up(dial)
        for session in [s for s in self._sessions.values() if s.network not in self.networks]:
            self._forget(session)

    def _send(self, session: Session, message: bytes) -> None:
        packet = session.seal(message, self._claim)
        stream = session.stream or len(packet) > MAX_DATAGRAM
        self._transmit(packet, session.route, stream, session.peer.address)

    def _transmit(self, packet: bytes, to: bytes, stream: bool, otherwise: bytes) -> None:
        self._stats.packets_sent += 1
        self._stats.bytes_sent += len(packet)
        if stream:
            self._transport.send_frame(packet, to, otherwise)
        else:
            self._transport.send_datagram(packet, to)

    # The initiator.

    def _dial(self, peer: Contact, message: bytes, now: float) -> None:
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
        if dial.tries == (1 if self.tcp_only or self.udp_blocked else UDP_TRIES + 1):
            self._transmit(dial.hello, address, True, address)
        if dial.tries == UDP_TRIES + 1:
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
        opening = self._identity.id + dial.hello[2:10] + cookie
        name, key = handshake.session_secrets(self._identity.agree(id), dial.network, id, opening)
        address = dial.peer.address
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
        session.peer = Contact(id, _claimed(claim, source))
        self._remember(session)
        return session, message

    # The table of sessions.

    def _remember(self, session: Session) -> None:
        if len(self._sessions) >= self.max_sessions:
            self._forget(next(s for s in self._sessions.values() if not self._is_friends(s)))
        session.local = is_loopback(session.route)
        self._sessions[session.id] = session

    def _is_friends(self, session: Session) -> bool:
        id = session.peer.id
        return self._friend(id) is not None and self._current.get(id) is session

    def _sweep(self, now: float) -> None:
        idle, oldest = now - self._timeout, now - KEPT_FOR * self._timeout
        for session in [s for s in self._sessions.values() if s.used < idle]:
            if self._is_friends(session):
                session.used = now
            elif session.used < oldest:
                self._forget(session)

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


def _claimed(claim: bytes, source: bytes) -> bytes:
    if claim == source[-2:]:
        return source
    address = source[:-2] + claim if len(claim) == 2 else claim
    if address and not is_plausible(address, is_loopback(source)):
        raise Refused("bad_address")
    return address
