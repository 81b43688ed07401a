"""Calls to other peers: the initiator's side of a handshake, and the messages that wait for it.

- A call is tried twice over UDP, then over TCP too.
- A friend is dialled only at its link's address, whatever gossip says.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from slacerd.protocol.address import Contact
from slacerd.wire import handshake
from slacerd.wire.carrier import Carrier
from slacerd.wire.credentials import Credentials
from slacerd.wire.errors import Refused
from slacerd.wire.session import Session
from slacerd.wire.table import SessionTable
from slacerd.wire.udp_monitor import UdpMonitor

MAX_DIALS = 1024
MAX_WAITING = 4 << 20  # Bytes of messages that wait for handshakes.
TRIES, UDP_TRIES = 4, 2


@dataclass(slots=True)
class Dial:
    peer: Contact
    network: bytes
    hello: bytes
    echo: bytes
    waiting: list[bytes]
    tried: float = 0.0
    tries: int = 0
    tried_tcp: bool = False


class Dialler:
    def __init__(
        self,
        credentials: Credentials,
        networks: Sequence[bytes],
        carrier: Carrier,
        table: SessionTable,
        udp: UdpMonitor,
        send: Callable[[Session, bytes], None],
    ) -> None:
        self.networks = networks
        self.tcp_only = False  # A visitor cannot be called back, so it asks this way for much.
        # Told of each peer that has not answered over UDP, and may be dead.
        self.on_no_answer: Callable[[Contact], None] = lambda peer: None
        self.dials: dict[Contact, Dial] = {}
        self._identity = credentials.identity
        self._entropy = credentials.entropy
        self._carrier = carrier
        self._drops = carrier.stats.drops
        self._table = table
        self._udp = udp
        self._send = send
        self._by_echo: dict[bytes, Dial] = {}
        self._waiting = 0

    @property
    def half_full(self) -> bool:
        return len(self.dials) >= MAX_DIALS / 2 or self._waiting >= MAX_WAITING / 2

    def dial(self, peer: Contact, message: bytes, now: float) -> None:
        """Send the message once there is a new session. An empty one only opens the session."""
        if link := self._table.friends.get(peer.id):
            peer = link.peer
        dial = self.dials.get(peer)
        if not peer.address:
            self._drops["unreachable"] += 1
        elif self._waiting > MAX_WAITING or (dial is None and len(self.dials) >= MAX_DIALS):
            self._drops["queue_full"] += 1
        elif dial is not None:
            self._waiting += len(message)
            dial.waiting.append(message)
        else:
            self._waiting += len(message)
            network = self.networks[0]
            hello, echo = handshake.hello(network, self._entropy(handshake.NONCE_SIZE))
            dial = Dial(peer, network, hello, echo, [message])
            self.dials[peer] = self._by_echo[echo] = dial
            self._greet(dial, now)

    def retry(self, now: float) -> None:
        for dial in list(self.dials.values()):
            if now - dial.tried >= self._table.timeout / (TRIES + 1):
                if dial.tries < TRIES:
                    self._greet(dial, now)
                else:
                    self._drops["unreachable"] += len(self._hang_up(dial))

    def rekey(self, networks: Sequence[bytes]) -> None:
        self.networks = networks
        for dial in [d for d in self.dials.values() if d.network not in networks]:
            self._hang_up(dial)

    def on_challenge(self, packet: bytes, stream: bool, now: float) -> None:
        dial = self._by_echo.get(packet[2:18])
        if dial is None or len(packet) != handshake.CHALLENGE_SIZE:
            raise Refused("unexpected_challenge")
        cookie, id = packet[18:38], packet[38:]
        self._udp.on_answer(stream)
        waiting = self._hang_up(dial)
        if id == self._identity.id:
            return  # A seed list often names the peer itself.
        if dial.peer.id not in (id, b""):
            raise Refused("wrong_peer")
        table, address = self._table, dial.peer.address
        link = table.friends.get(id)
        if link and link.peer.address != address:  # Whoever is there may be a relay.
            self._redirect(link.peer, waiting, now)
            return
        opening = self._identity.id + dial.hello[2:10] + cookie
        name, key = handshake.session_secrets(self._identity.agree(id), dial.network, id, opening)
        if name in table.by_id:  # The responder chose the cookie, and may have aimed for this.
            raise Refused("replayed")
        peer = dial.peer if dial.peer.id else Contact(id, address)
        allowance = table.allowances.of(address, now)
        session = Session(
            name, key, dial.network, peer, address, stream, allowance, now, 0, opening
        )
        table.add(session)
        # A seed's id is only a claim so far, so it may not take the place of a working session.
        if dial.peer.id:
            table.current[id] = session
        for message in waiting:
            self._send(session, message)

    def _redirect(self, friend: Contact, waiting: list[bytes], now: float) -> None:
        for message in waiting:
            if session := self._table.usable(friend.id, now):
                self._send(session, message)
            else:
                self.dial(friend, message, now)

    def _greet(self, dial: Dial, now: float) -> None:
        dial.tried = now
        dial.tries += 1
        address = dial.peer.address
        if not self.tcp_only:
            self._carrier.send(dial.hello, address, False)
        hurried = self.tcp_only or self._udp.outgoing_blocked
        if not dial.tried_tcp and (hurried or dial.tries > UDP_TRIES):
            dial.tried_tcp = True
            self._carrier.send(dial.hello, address, True, address)
        if dial.tries == UDP_TRIES + 1 and any(dial.waiting):
            self.on_no_answer(dial.peer)

    def _hang_up(self, dial: Dial) -> list[bytes]:
        del self.dials[dial.peer], self._by_echo[dial.echo]
        self._waiting -= sum(map(len, dial.waiting))
        return dial.waiting
