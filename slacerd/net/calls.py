"""Calls over streams. The request is all that the caller sends, and the reply all that it gets.

A request and its reply are held whole, so a service bounds their memory for each host and in all.
A call that finds no room waits, and its stream holds the caller back meanwhile.
"""

import math
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from slacerd.common.log import log
from slacerd.errors import HandlerFailed, InputError, SlacerdError, StreamRefused
from slacerd.net.streams import TrioListener, TrioStream, open_stream
from slacerd.protocol.address import Contact
from slacerd.protocol.streams import RawStream
from slacerd.wire.peer import WirePeer
from slacerd.wire.streams.quota import add_to

MAX_CALL = 16 << 20  # Bytes of a request, and of a reply.
SMALL_CALL = 64 << 10  # A request that outgrows this reserves room for the largest.
MAX_FOR_HOST, MAX_IN_ALL = 3 * MAX_CALL, 8 * MAX_CALL
STALLED = 90.0  # Seconds for which a caller may neither send its request nor take its reply.
GRACE = 2.0  # Seconds that a service gives the calls in progress when it stops.
MAX_AWAITED = 256  # The latest replies, which it also gives that long to arrive.

Handler = Callable[[str, bytes], Awaitable[bytes | str]]


def check_size(payload: bytes) -> bytes:
    if len(payload) > MAX_CALL:
        raise InputError(f"a call carries at most {MAX_CALL} bytes each way; use a stream")
    return payload


async def call(peer: WirePeer, to: Contact, name: str, payload: bytes) -> bytes:
    """Send and receive at once, since the other end may answer while it still reads."""

    def begin() -> tuple[TrioStream, memoryview]:
        stream = open_stream(peer, to, name)
        return stream, stream.write(memoryview(payload), then_eof=True)

    check_size(payload)
    (stream, rest), reply = peer.at_once(begin), bytearray()
    try:
        while True:
            while data := stream.raw.read(MAX_CALL):
                reply += data
            if len(reply) > MAX_CALL:
                raise StreamRefused(f"the reply is larger than {MAX_CALL} bytes; use a stream")
            if data is not None and not rest:
                stream.raw.close()
                return bytes(reply)
            if rest and len(left := stream.write(rest, then_eof=True)) < len(rest):
                rest = left
            else:
                await stream.wait()
    except BaseException:
        stream.abort()
        raise


class CallServer:
    def __init__(self, listener: TrioListener, handler: Handler) -> None:
        self._listener = listener
        self._handler = handler
        self._scope = trio.CancelScope()
        self._ended = trio.Event()
        self._held: dict[bytes, int] = {}  # Bytes, by host.
        self._answered: deque[TrioStream] = deque(maxlen=MAX_AWAITED)
        self._freed = trio.lowlevel.ParkingLot()

    async def run(self) -> None:
        with self._scope:
            async with trio.open_nursery() as nursery:
                self._listener.divert(lambda stream: nursery.start_soon(self._answer, stream))
                await self._listener.accept()  # Until it is closed.
            for stream in self._answered:
                with suppress(SlacerdError):
                    await stream.aclose()
        self._ended.set()

    def stop(self, grace: float = 0) -> None:
        self._listener.close()
        self._scope.deadline = min(self._scope.deadline, trio.current_time() + grace)

    async def finish(self) -> None:
        self.stop(GRACE)
        await self._ended.wait()

    async def _answer(self, stream: TrioStream) -> None:
        call, raw, answered = _Answering(stream), stream.raw, False
        try:
            with call.scope:
                request = await self._read(call)
                await self._wait_for_room(call, 0)
                reply = await self._handle(raw, request)
                self._hold(call, len(request) + len(reply))
                rest = memoryview(reply)
                while rest := stream.write(rest, then_eof=True):
                    await call.wait()
                raw.close()
                self._remember(stream)
                answered = True
        except SlacerdError as error:
            raw.abort(type(error))
        finally:
            stream.on_failure = None
            if not answered:
                raw.abort()
            self._hold(call, 0)

    def _remember(self, stream: TrioStream) -> None:
        """Let go of the replies that have arrived, since each keeps its connection in memory."""
        answered = self._answered
        while answered and (answered[0].raw.delivered or answered[0].raw.error):
            answered.popleft()
        answered.append(stream)

    async def _read(self, call: "_Answering") -> bytes:
        request, raw = bytearray(), call.stream.raw
        while (data := raw.read(SMALL_CALL)) != b"":
            if data is None:
                await call.wait()
                continue
            request += data
            if len(request) > MAX_CALL:
                raise StreamRefused
            if len(request) > SMALL_CALL and not call.held:
                await self._wait_for_room(call, MAX_CALL)
                self._hold(call, MAX_CALL)
        if raw.error:
            raise raw.error
        self._hold(call, len(request))
        return bytes(request)

    async def _handle(self, raw: RawStream, request: bytes) -> bytes:
        try:
            reply = await self._handler(raw.remote.hex(), request)
            if not isinstance(reply, (bytes, bytearray, memoryview, str)):
                raise TypeError(f"a handler must return bytes, not {type(reply).__name__}")
            return check_size(reply.encode() if isinstance(reply, str) else bytes(reply))
        except BaseException as error:
            if _is_cancellation(error):
                raise
            log.error(
                "handler failed", service=self._listener.name, caller=raw.remote, exc_info=error
            )
            raise HandlerFailed from None

    async def _wait_for_room(self, call: "_Answering", size: int) -> None:
        """A small call waits only for its own host's, so that no other host can hold it up."""
        held, host = self._held, call.stream.raw.host
        if call.waited:
            call.scope.deadline = math.inf
        while held.get(host, 0) + size > MAX_FOR_HOST + (0 if size else MAX_CALL) or (
            size and sum(held.values()) + size > MAX_IN_ALL
        ):
            await self._freed.park()

    def _hold(self, call: "_Answering", size: int) -> None:
        host, change, call.held = call.stream.raw.host, size - call.held, size
        add_to(self._held, host, change)
        if change < 0 and self._freed:
            self._freed.unpark_all()


class _Answering:
    """One call at the end that answers it. Its scope is cancelled if the caller goes or stalls."""

    def __init__(self, stream: TrioStream) -> None:
        self.stream = stream
        self.scope = trio.CancelScope()
        self.held = 0  # Bytes.
        self.waited = False
        stream.on_failure = self.scope.cancel

    async def wait(self) -> None:
        self.scope.deadline, self.waited = trio.current_time() + STALLED, True
        await self.stream.wait()


def _is_cancellation(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return error.split(trio.Cancelled)[1] is None
    return isinstance(error, trio.Cancelled)
