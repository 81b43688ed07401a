"""Lets trio and asyncio programs await the same trio code.

Under trio the code runs in the caller's task. Under asyncio it runs in a thread with a trio loop of
its own, which costs less for each call than trio's guest mode. All the peers of one asyncio loop
share that thread, since a hundred threads would spend their time waiting for the GIL.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import trio
from trio.lowlevel import spawn_system_task

from slacerd.common.system import at_fork
from slacerd.errors import PeerClosed, SlacerdError

T = TypeVar("T")


class Bridge(Protocol):
    async def run(self, work: Callable[[], Awaitable[T]], waits: bool = False) -> T:
        """Do the work in the trio loop. Cancelling the caller cancels the work.

        If the work always `waits`, other tasks need not be given a turn before it.
        """

    def run_soon(self, function: Callable[[], object]) -> object:
        """Call the function in the trio loop, unless that has ended, and do not wait for it."""

    async def call_back(self, work: Callable[[], Awaitable[T]]) -> T:
        """From the trio loop, do the work in the program's. Cancelling this cancels the work."""

    async def finish(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        """Run the clean-up in the trio loop to its end, even if the caller is cancelled."""

    async def release(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        """Finish the clean-up, and give up the bridge."""


def take_bridge() -> Bridge:
    """Return the bridge from the caller's event loop. Call its `release` when done with it."""
    if (task := _trio_task()) is not None and task not in _inherited_tasks:
        return SameLoop()
    loop = asyncio.get_running_loop()
    if loop not in _threads:
        _threads[loop] = TrioThread()
    _threads[loop].users += 1
    return _threads[loop]


def _trio_task() -> trio.lowlevel.Task | None:
    try:
        return trio.lowlevel.current_task()
    except RuntimeError:
        return None


class SameLoop:
    async def run(self, work: Callable[[], Awaitable[T]], waits: bool = False) -> T:
        # Before the work, so that a result is never thrown away.
        await (trio.lowlevel.checkpoint_if_cancelled() if waits else trio.lowlevel.checkpoint())
        return await work()

    def run_soon(self, function: Callable[[], object]) -> None:
        function()

    async def call_back(self, work: Callable[[], Awaitable[T]]) -> T:
        return await work()

    async def finish(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        with trio.CancelScope(shield=True):
            await clean_up()

    release = finish


class TrioThread:
    def __init__(self) -> None:
        self.users = 0
        self._loop = asyncio.get_running_loop()
        self._closing = trio.Event()
        self._token: Future[trio.lowlevel.TrioToken] = Future()
        self._thread = threading.Thread(target=self._live, name="slacerd", daemon=True)
        self._thread.start()
        self._token.result()  # A fraction of a millisecond.

    async def run(self, work: Callable[[], Awaitable[T]], waits: bool = False) -> T:
        scope = trio.CancelScope()
        try:
            return await self._submit(work, scope)
        except asyncio.CancelledError:
            self.run_soon(scope.cancel)
            raise

    async def finish(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        cleaned, cancelled = self._submit(clean_up, trio.CancelScope()), None
        while not cleaned.done():
            try:
                await asyncio.wait([cleaned])
            except asyncio.CancelledError as cancellation:
                cancelled = cancellation
        if cancelled:
            raise cancelled
        cleaned.result()

    async def release(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        try:
            await self.finish(clean_up)
        finally:
            self.users -= 1
            if not self.users:
                del _threads[asyncio.get_running_loop()]
                self.run_soon(self._closing.set)
                self._thread.join()  # It has nothing left to do.

    def _submit(
        self, work: Callable[[], Awaitable[T]], scope: trio.CancelScope
    ) -> "asyncio.Future[T]":
        future: asyncio.Future[T] = self._loop.create_future()
        if not self.run_soon(lambda: spawn_system_task(self._do, work, scope, future, name="call")):
            future.set_exception(PeerClosed())
        return future

    def run_soon(self, function: Callable[[], object]) -> bool:
        """Returns False if the thread has ended."""
        try:
            self._token.result().run_sync_soon(function)
        except trio.RunFinishedError:
            return False
        return True

    # The rest runs in the thread.

    async def call_back(self, work: Callable[[], Awaitable[T]]) -> T:
        tasks: list[asyncio.Task[T]] = []
        done = trio.Event()

        async def task() -> T:
            return await work()

        def start() -> None:
            tasks.append(self._loop.create_task(task()))
            tasks[0].add_done_callback(lambda _: self.run_soon(done.set))

        self._loop.call_soon_threadsafe(start)
        try:
            await done.wait()
        except BaseException:
            self._tell_program(lambda: tasks[0].cancel())
            raise
        if tasks[0].cancelled():
            raise SlacerdError("the program's own task was cancelled")
        return tasks[0].result()

    async def _do(
        self, work: Callable[[], Awaitable[T]], scope: trio.CancelScope, future: "asyncio.Future[T]"
    ) -> None:
        settle: Callable[[Any], None] = future.set_exception
        outcome: object = PeerClosed
        try:
            with scope:
                outcome, settle = await work(), future.set_result
        except Exception as error:
            outcome = error
        finally:
            self._tell_program(lambda: None if future.done() else settle(outcome))

    def _tell_program(self, function: Callable[[], object]) -> None:
        with suppress(RuntimeError):  # Its loop has closed.
            self._loop.call_soon_threadsafe(function)

    def _live(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as error:
            if self._token.done():
                raise
            self._token.set_exception(error)  # The loop could not start, for want of descriptors.

    async def _main(self) -> None:
        self._token.set_result(trio.lowlevel.current_trio_token())
        await self._closing.wait()


_threads: dict[asyncio.AbstractEventLoop, TrioThread] = {}

# In a child that a trio task forked, that task still seems to be running, even under asyncio.
_inherited_tasks: list[trio.lowlevel.Task | None] = []
at_fork(after_in_child=lambda: _inherited_tasks.append(_trio_task()))
