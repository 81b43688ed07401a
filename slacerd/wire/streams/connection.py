"""One QUIC connection with one peer.

- Only the end that made the connection opens streams, and it is the first to close an idle one. So
  two peers that call each other have two connections, and never have to agree on anything.
- All the work is done in *turns*. A turn takes the datagrams that have come, tells
  the owners of streams, and sends. So a burst of datagrams or of writes costs one turn.
- While the path is silent, QUIC's timers stand still. Its retries would otherwise back off for as
  long as an outage lasted, and a stream would resume that much later.
"""

import math
from collections.abc import Callable
from typing import Protocol

from slacerd.errors import SlacerdError, StreamLost
from slacerd.protocol.links import Friendship
from slacerd.wire.sessions.session import Session, Session2
from slacerd.wire.streams import formats
from slacerd.wire.streams.formats import Probe, Status
from slacerd.wire.streams.multiplexer import Multiplexer, Violation
from slacerd.wire.streams.path import RETRY, StreamPath
from slacerd.wire.streams.quic import ADDRESS, CID, QuicConnection, events, new_connection
from slacerd.wire.streams.quota import WindowQuota
from slacerd.wire.streams.stream import QuicStream
from slacerd.wire.transport import Transport

LINGER = 30.0  # Seconds for which a connection outlasts its last stream. The other end allows more.
MAX_INBOX = 1024  # Datagrams that wait for a turn.
LONE = 600  # Bytes. A smaller datagram is seldom one of a burst, so it does not wait for more.
MAX_HANDSHAKE = 256  # Datagrams that a handshake may take.
# Seconds. What can wait, such as the acknowledgement of a lone packet, waits this long to share a
# packet with an answer. Only a connection that has more to send is woken as soon as QUIC asks.
SLACK, SOONEST = 0.015, 0.0005


class ConnectionOwner(Protocol):
    """What a connection uses of its table."""

    transport: Transport
    quota: WindowQuota
    held: dict["StreamConnection", None] | None

    def admit(self, stream: QuicStream) -> Status: ...

    def hand_over(self, stream: QuicStream) -> None: ...

    def host_of(self, session: Session) -> bytes: ...

    def on_silent(self, connection: "StreamConnection", since: float, count: int) -> None: ...

    def forget(self, connection: "StreamConnection") -> None: ...


class StreamConnection:
    def __init__(
        self, table: ConnectionOwner, link: Friendship, number: bytes, calling: bool
    ) -> None:
        self.remote, self.calling = link.peer.id, calling
        self.mux = Multiplexer(self.remote, calling, table.quota, table.admit, self.wake)
        self.path = StreamPath(table.transport, link, number, calling, self)
        self.ready = False  # Whether QUIC's handshake is over.
        self._table = table
        self._clock = table.transport.clock
        self._quic: QuicConnection | None = None
        self._ended = self._in_turn = self._refused = False
        self._hurry = False  # Whether what could wait has waited long enough.
        self._can_send = False  # Whether the last turn sent all that there was.
        self._held_back = False  # Whether QUIC has bytes that it could not send yet.
        self._unacknowledged = 0  # Datagrams that have come since this end last sent one.
        self._handshake_left = MAX_HANDSHAKE
        self._joiner = formats.Joiner()
        self._inbox: list[bytes] = []
        self.idle_since = self._clock()  # It is infinite while there are streams.
        self._linger = LINGER if calling else 2 * LINGER
        self._turn = table.transport.timers.timer(self.take_turn)
        self._later = table.transport.timers.call_at(self.idle_since + self._linger, self.catch_up)

    @property
    def idle(self) -> bool:
        return not (self.mux.streams or self.mux.waiting)

    def wake(self) -> None:
        if self._table.held is not None:
            self._table.held[self] = None
        elif not self._in_turn:
            self._turn.set_earlier(self._clock())

    def on_datagram(self, body: bytes, is_part: bool, now: float) -> None:
        if is_part:
            body = self._joiner.add(body)
        if body and len(self._inbox) < MAX_INBOX:
            self._inbox.append(body)
            if len(body) < LONE and not (self._turn.pending or self._held_back):
                self.take_turn()
            elif len(self._inbox) == 1:
                self._turn.set_earlier(now)

    def on_answer(self, answer: Probe, now: float) -> None:
        mux, path = self.mux, self.path
        if answer.status == Status.FULL_SIZE:
            path.on_full_size()
        elif answer.status == Status.OK:
            path.answered = True
        elif path.answered:
            if not answer.name:  # Otherwise it is a late answer to an earlier request.
                path.answered = False  # So that it is not told what it has just told us.
                self.end(StreamLost(f"peer {self.remote.hex()[:8]} has stopped or restarted"))
        else:
            self._refused = True
            refused = [stream for stream in mux.waiting if stream.name == answer.name]
            for stream in refused:
                mux.fail(stream, formats.failure(answer.status, self.remote, stream.name))
            if refused and mux.waiting:
                path.probe(now)
            self.wake()

    def end(self, error: SlacerdError) -> None:
        """Fail every stream. Their owners are told in one last turn."""
        if not self._ended:
            self._ended, self._quic, self._can_send = True, None, False
            self._later.cancel()
            self.path.close()
            self._table.forget(self)
            for stream in self.mux.all():
                self.mux.fail(stream, error)
            self.wake()

    # What the path asks and tells.

    def wanted(self) -> bytes:
        return self.mux.waiting[0].name if self.mux.waiting else b""

    def on_revived(self) -> None:
        self._later.set_earlier(self._clock())

    def on_silent(self, since: float, count: int) -> None:
        self._table.on_silent(self, since, count)

    # A turn.

    def take_turn(self) -> None:
        now, self._in_turn = self._clock(), True
        try:
            if self._inbox or self._hurry:
                self._step(self._receive, now)
            elif self.mux.news:
                self._tell_owners()
            self._step(self._send, now)
        finally:
            self._in_turn = False
        if self.mux.news or (self._can_send and self.mux.has_frames):
            self.wake()

    def catch_up(self) -> None:
        """Take a turn in which nothing is left for later."""
        self._hurry = True
        self.take_turn()

    def _step(self, work: Callable[[float], None], now: float) -> None:
        try:
            if not self._ended:
                work(now)
        except Exception as error:  # Given odd packets, qh3 raises errors of many types.
            self._table.transport.drops["bad_stream"] += 1
            self.end(StreamLost(f"the streams with {self.remote.hex()[:8]} failed: {error!r:.200}"))
        if self.mux.news:
            self._tell_owners()

    def _tell_owners(self) -> None:
        news, self.mux.news = self.mux.news, {}
        for stream in news:
            if stream.run is None and stream.accepted and not stream.aborted:
                self._table.hand_over(stream)
            else:
                stream.notify()

    def _receive(self, now: float) -> None:
        inbox, self._inbox = self._inbox, []
        if self._quic is None:
            inbox = [one for one in inbox if len(one) >= formats.QUIC_DATAGRAM]  # First packets.
            if self.calling or not inbox:
                return
            self._quic = new_connection(inbox[0])
        quic = self._quic
        if inbox:
            if not self.ready:
                self._handshake_left -= len(inbox)
                if self._handshake_left < 0:
                    raise Violation("the handshake is too long")
            cid, self._unacknowledged = quic.host_cid, self._unacknowledged + len(inbox)
            datagrams = [one if one[0] >= 0x80 else one[:1] + cid + one[1:] for one in inbox]
            quic.receive_many_datagrams(datagrams, ADDRESS, now)
        if self._hurry and not self.path.silences:
            quic.handle_timer(now)
        while event := quic.next_event():
            if type(event) is events.StreamDataReceived and not event.end_stream:
                self.mux.on_data(event.stream_id, event.data)
            elif type(event) is events.HandshakeCompleted:
                self.ready = self.path.answered = True
            elif type(event) is events.ConnectionTerminated:
                raise Violation(event.reason_phrase)
            elif hasattr(event, "stream_id"):
                raise Violation("the end of a lane")

    def _send(self, now: float) -> None:
        mux, path, session, self._can_send = self.mux, self.path, self.path.session(now), False
        if self._quic is None and session and mux.waiting:
            mux.host, self._quic = self._table.host_of(session), new_connection()
            self._quic.connect(ADDRESS, now)
        if self._quic and session:
            self._transmit(self._quic, session, now)
        elif self._quic and not self.idle:
            self._later.set_earlier(now + RETRY)
            path.probe(now)
        # A handshake that is on its way is kept, or its packets could spoil the next connection's.
        useless = not path.answered and (self._quic is None or self._refused)
        if not self.idle:
            self.idle_since = math.inf
        elif useless or now >= self.idle_since + self._linger:
            self.end(StreamLost("the connection was idle"))
        else:
            self.idle_since = min(self.idle_since, now)
            self._later.set_earlier(self.idle_since + self._linger)

    def _transmit(self, quic: QuicConnection, session: Session2, now: float) -> None:
        """Give QUIC portions for as long as it sends them at once, and send what it makes."""
        mux, datagrams, hurry = self.mux, [], self._hurry
        if polled := self._held_back or not self.ready:
            datagrams = quic.datagrams_to_send(now)
            self._held_back = quic.get_send_buffer_size() > 0
        while self.ready and not self._held_back and (portion := mux.next_portion(hurry)):
            quic.send_stream_data(*portion)
            datagrams += quic.datagrams_to_send(now)
            self._held_back, polled = quic.get_send_buffer_size() > 0, True
            if self._held_back:
                mux.on_held_back()
        if not polled and (hurry or self._unacknowledged > 1):
            datagrams, polled = quic.datagrams_to_send(now), True
        if datagrams:
            self._unacknowledged = 0
            self.path.send(session, [datagram for datagram, _ in datagrams], CID, now)
        self._hurry, self._can_send = False, self.ready and not self._held_back
        if not self.path.silences:
            due = quic.get_timer() or math.inf
            if not polled or (mux.unhurried and not self._held_back):
                due = now
            self._later.set_earlier(max(due + 1e-6, now + (SOONEST if self._held_back else SLACK)))
