"""What makes a service a daemon: it owns the process's signals and its limit on open files."""

import os
import signal
from collections.abc import AsyncIterator

import trio

from slacerd.daemon.service import Service
from slacerd.net.port import allow_open_files


async def run_daemon(service: Service) -> None:
    allow_open_files()
    on_terminal = os.isatty(2)

    async def obey(signals: AsyncIterator[int]) -> None:
        await service.started.wait()
        async for number in signals:
            # SIGHUP asks for a reload, unless it means what it says: the terminal is gone.
            if number != signal.SIGHUP or (on_terminal and not os.isatty(2)):
                service.stop()
            else:
                service.reload()

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(obey, signals)
            await service.run()
            nursery.cancel_scope.cancel()
