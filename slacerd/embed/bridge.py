"""Lets trio and asyncio programs await the same trio code.

Under trio the code runs in the caller's task. Under asyncio it runs in a thread with a trio loop
of its own: a call across costs less than trio's guest mode, which also allows only one loop.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import Protocol, TypeVar

import trio

from slacerd.errors import PeerClosed

T = TypeVar("T")


class Bridge(Protocol):
    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Cancelling the caller cancels the work."""

    async def close(self) -> None:
        """Run the clean-up that the bridge was given, to its end, even if cancelled."""


def bridge_for_caller(clean_up: Callable[[], Awaitable[None]]) -> Bridge:
    try:
        trio.lowlevel.current_task()
    except RuntimeError:
        return TrioThread(clean_up)
    return SameLoop(clean_up)


class SameLoop:
    def __init__(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._clean_up = clean_up

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        await trio.lowlevel.checkpoint()  # Before the work, so that a result is never thrown away.
        return await work()

    async def close(self) -> None:
        with trio.CancelScope(shield=True):
            await self._clean_up()


class TrioThread:
    def __init__(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._clean_up = clean_up
        self._closing = trio.Event()
        self._token: Future[trio.lowlevel.TrioToken] = Future()
        self._ended: Future[None] = Future()
        self._thread = threading.Thread(target=self._live, name="slacerd", daemon=True)
        self._thread.start()
        self._token.result()  # A fraction of a millisecond.

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        future: Future[T] = Future()
        scope = trio.CancelScope()
        if not self._soon(lambda: self._start(work, scope, future)):
            raise PeerClosed
        try:
            return await asyncio.wrap_future(future)
        except asyncio.CancelledError:
            self._soon(scope.cancel)
            raise

    async def close(self) -> None:
        self._soon(self._closing.set)
        ended, cancelled = asyncio.wrap_future(self._ended), None
        while not ended.done():
            try:
                await asyncio.shield(ended)
            except asyncio.CancelledError as cancellation:
                cancelled = cancellation
        self._thread.join()
        if cancelled:
            raise cancelled

    def _soon(self, function: Callable[[], object]) -> bool:
        """Returns False if the thread has ended."""
        try:
            self._token.result().run_sync_soon(function)
        except trio.RunFinishedError:
            return False
        return True

    # The rest runs in the thread.

    def _live(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as error:
            if not self._token.done():  # The loop could not start, for want of descriptors.
                self._token.set_exception(error)
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)

    async def _main(self) -> None:
        self._token.set_result(trio.lowlevel.current_trio_token())
        await self._closing.wait()
        await self._clean_up()

    def _start(
        self, work: Callable[[], Awaitable[T]], scope: trio.CancelScope, future: Future[T]
    ) -> None:
        async def task() -> None:
            with suppress(InvalidStateError):  # The caller has stopped waiting.
                try:
                    with scope:
                        future.set_result(await work())
                except Exception as error:
                    future.set_exception(error)
                finally:
                    if not future.done():
                        future.set_exception(PeerClosed())

        try:
            trio.lowlevel.spawn_system_task(task)
        except RuntimeError:  # The loop is ending.
            with suppress(InvalidStateError):
                future.set_exception(PeerClosed())
