"""Carries one connection's QUIC datagrams on whichever session the peer has, and watches the way.

- Nothing is sent again here. A datagram that does not fit the path goes in parts.
- A path counts as narrow, 576 bytes, until a *probe* that fills a datagram is answered. Such probes
  go on while large datagrams do, so a path that narrows is noticed too.
- A small probe asks whether the other end still has the connection. The first one opens it.
- Release 0.2 skips a probe, but answers a challenge in the same packet. Later releases do not.
"""

import math
from typing import Protocol

from slacerd.errors import PeerNotFound, PeerTooOld, SlacerdError, StreamLost
from slacerd.protocol.links import Friendship
from slacerd.wire import items
from slacerd.wire.carrier import MAX_DATAGRAM
from slacerd.wire.large.channels import room
from slacerd.wire.large.fragments import NARROW_DATAGRAM
from slacerd.wire.sessions.session import Session, Session2
from slacerd.wire.streams import formats
from slacerd.wire.streams.formats import ANSWER, PART, PROBE, WHOLE, Probe, Status
from slacerd.wire.transport import Transport

# Seconds.
RETRY = 0.5  # Between probes, while the other end is silent.
KEEP_ALIVE = 10.0  # Of silence before a probe. The end that accepted waits half as long again.
GIVE_UP = 60.0  # Of silence, on a connection that has worked.
PATIENCE = 4  # Timeouts to wait for a first answer, and at least so many seconds.
AFTER_GOODBYE = 0.2  # The wait for a peer that has said goodbye. It may be back, so it is tried.
TEST_EVERY = 1.0  # Between tests of the path's width.
MAX_FAILED_TESTS = 3  # In a row, before a path counts as narrow again.


class PathOwner(Protocol):
    """What a path tells its connection."""

    def wanted(self) -> bytes:
        """Return the name of the service to ask for, until the connection has been accepted."""

    def on_silent(self, since: float, count: int) -> None:
        """Another timeout has passed in silence."""

    def on_revived(self) -> None: ...

    def end(self, error: SlacerdError) -> None: ...


class StreamPath:
    def __init__(
        self, transport: Transport, link: Friendship, number: bytes, calling: bool, owner: PathOwner
    ) -> None:
        self.link = link  # Where the peer was last known to be.
        self.number = number
        self.answered = not calling  # Whether the other end has taken the connection.
        self.silences = 0  # Timeouts that have passed without an answer.
        self.said_goodbye = False
        self._transport = transport
        self._owner = owner
        self._id = link.peer.id
        self._role = int(not calling)
        self._keep_alive = KEEP_ALIVE if calling else 1.5 * KEEP_ALIVE
        self._heard = transport.clock()
        self._asked = math.inf  # When we first sent something since then.
        self._timer = transport.timers.timer(self._check)
        self._serial = 0
        self._wide_route = self._tested_route = b""
        self._failed_tests = 0
        self._next_test = -math.inf

    def session(self, now: float) -> Session2 | None:
        session = self._transport.usable(self._id, now)
        return session if type(session) is Session2 else None

    def send(self, session: Session2, datagrams: list[bytes], cid: int, now: float) -> None:
        """A short header's connection ID, of `cid` bytes, is left out. So most datagrams fit."""
        wide = session.route == self._wide_route and self._failed_tests <= MAX_FAILED_TESTS
        narrow = room(session, NARROW_DATAGRAM)
        space = room(session, MAX_DATAGRAM) if wide else narrow
        send, item, whole = self._transport.sender.send_once, items.item, WHOLE + self._role
        for datagram in datagrams:
            if datagram[0] < 0x80:
                datagram = datagram[:1] + datagram[1 + cid :]
            if len(datagram) + items.HEADER <= space:
                send(session, item(whole, datagram))
            else:
                self._serial += 1
                for part in formats.split(datagram, self._serial, space):
                    send(session, item(PART + self._role, part))
        due = now >= self._next_test or session.route != self._tested_route
        if due and max(map(len, datagrams)) > narrow:
            self._test_width(session, now)
        self._expect(now)

    def probe(self, now: float) -> None:
        """Ask the other end about the connection, after a handshake if there is no session."""
        self._expect(now)
        transport, name = self._transport, b"" if self.answered else self._owner.wanted()
        session = transport.usable(self._id, now)
        if type(session) is Session2:
            content = items.item(PROBE + self._role, Probe(self.number, name=name).pack())
            if not self.answered:
                content += items.item(items.PATH_CHALLENGE, items.OLD_RELEASE_TOKEN)
            transport.sender.send_once(session, content)
        elif session:
            self.on_too_old()
        elif dial := transport.dial_to(self.link.peer):
            if self.said_goodbye:  # There is no time to wait for the dial's next try.
                transport.greet_at(dial, dial.peer.address)
        elif self.link.peer.address:
            transport.dial(self.link.peer, now)

    def on_heard(self, session: Session, now: float) -> None:
        self._heard, self._asked, self.link.peer = now, math.inf, session.peer
        if self.silences:
            self.silences = 0
            self._owner.on_revived()

    def on_full_size(self) -> None:
        self._wide_route, self._failed_tests = self._tested_route, 0

    def on_too_old(self) -> None:
        self._owner.end(
            PeerTooOld(
                f"peer {self._id.hex()[:8]} is too old for streams; "
                "both peers need release 0.3 or later, and wire 2"
            )
        )

    def close(self) -> None:
        """Tell the other end, once. If that is lost, its next probe gets the same answer."""
        self._timer.cancel()
        session = self._transport.session(self._id)
        if self.answered and type(session) is Session2:
            content = items.item(ANSWER + self._role, Probe(self.number, Status.CLOSED).pack())
            self._transport.sender.send_once(session, content)

    def _expect(self, now: float) -> None:
        if self._asked == math.inf:
            self._asked = now
            self._timer.set_earlier(now + (AFTER_GOODBYE if self.said_goodbye else RETRY))

    def _test_width(self, session: Session2, now: float) -> None:
        self._tested_route, self._next_test = session.route, now + TEST_EVERY
        self._failed_tests += 1  # Until it is answered.
        size = room(session, MAX_DATAGRAM) - items.HEADER
        body = Probe(self.number, Status.FULL_SIZE).pack().ljust(size, b"\0")
        self._transport.sender.send_once(session, items.item(PROBE + self._role, body))

    def _check(self) -> None:
        now, peer = self._transport.clock(), self._id.hex()[:8]
        if self.said_goodbye and not self.answered:
            self._owner.end(PeerNotFound(f"peer {peer} has said goodbye; wait until it is back"))
            return
        if 0 < self._failed_tests <= MAX_FAILED_TESTS and (session := self.session(now)):
            self._test_width(session, now)
            self._expect(now)
        idle = self._asked == math.inf
        due = self._heard + self._keep_alive if idle else self._asked + RETRY
        if now < due:
            self._timer.set(due)
            return
        waited, timeout = 0 if idle else now - self._asked, max(self._transport.timeout, 1)
        latest = self._transport.session(self._id)
        alive = latest is not None and latest.heard > now - PATIENCE * timeout  # But overloaded.
        if not self.answered and waited >= (GIVE_UP if alive else PATIENCE * timeout):
            fix = "check that it is running, and that its --members, if any, lists this peer"
            self._owner.end(PeerNotFound(f"peer {peer} does not answer; {fix}"))
        elif waited >= GIVE_UP:
            self._owner.end(StreamLost(f"peer {peer} has not answered for {GIVE_UP:g} s"))
        else:
            self._timer.set(now + RETRY)
            if waited >= (self.silences + 1) * timeout:
                self.silences += 1
                self._owner.on_silent(self._asked, self.silences)
            self.probe(now)
