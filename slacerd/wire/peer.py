"""A node behind its codec and its envelope: packets in, packets out."""

from collections.abc import Callable, Sequence
from random import Random

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import Message
from slacerd.protocol.node import Node
from slacerd.protocol.overlay import Blueprint
from slacerd.wire.codec import decode, encode
from slacerd.wire.envelope import Credentials, Envelope, Transport
from slacerd.wire.errors import Refused


class Peer:
    def __init__(
        self,
        credentials: Credentials,
        blueprints: Sequence[Blueprint],
        transport: Transport,
        failed: Callable[[str, Exception], None],
        *,
        cycle: float,
        rng: Random,
        now: float,
        node_type: type[Node] = Node,
    ) -> None:
        self.failed = failed
        advertised = credentials.claim if len(credentials.claim) > 2 else b""
        me = Contact(credentials.identity.id, advertised)
        secret = credentials.identity.secret
        self.node = node = node_type(
            me, blueprints, self, cycle=cycle, rng=rng, now=now, secret_key=secret
        )
        self.stats = node.stats
        timeout = node.requests.timeout
        self.envelope = Envelope(credentials, transport, node.stats, timeout, node.links)
        self.envelope.dialler.on_no_answer = node.suspect

    @property
    def deadline(self) -> float:
        return self.node.deadline

    def wake(self, now: float) -> None:
        self.envelope.tick(now)
        self.node.wake(now)

    def receive(self, packet: bytes, source: bytes, stream: bool, now: float) -> bool:
        """Returns whether the packet held an authentic message."""
        self.stats.packets_received += 1
        try:
            opened = self.envelope.receive(packet, source, stream, now)
            if opened is None:
                return False
            session, plain = opened
            if not plain:  # It only opens a session.
                return True
            message = decode(plain, session.local, self.stats.drops)
        except Refused as refusal:
            self.stats.drops[refusal.reason] += 1
            return False
        self.node.receive(session.peer, message, now)
        return True

    # What the node asks of its driver.

    def send(self, to: Contact, message: Message) -> None:
        self.envelope.send(to, encode(message), self.node.now)

    def silent(self, peer: Contact, since: float) -> None:
        self.envelope.on_unanswered(peer.id, since)
