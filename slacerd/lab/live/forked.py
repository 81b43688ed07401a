"""What the fork server loads before it forks, so that all workers share one copy of it."""

import importlib
import multiprocessing
import os
import pickle
import signal
import socket

import trio

from slacerd.apps.loader import BUILT_IN, load
from slacerd.common.system import BREAK_SIGNALS
from slacerd.daemon.logs import configure_logs
from slacerd.lab.live.worker import WorkerPeers, work
from slacerd.net.pack import open_pack
from slacerd.protocol.address import pack_address

REHEARSAL = 0.1  # Seconds.


def main(listener: socket.socket, token: str, classes: bytes) -> None:
    for number in signal.SIGINT, *BREAK_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # The harness decides when to stop.
    configure_logs("warning")  # Only on Linux has `preload` run.
    os.dup2(2, 1)  # Standard output is the harness's own.
    parent = multiprocessing.parent_process()
    assert parent is not None
    work(listener, token, parent.sentinel, pickle.loads(classes))


def preload() -> None:
    configure_logs("warning")
    for name in BUILT_IN:
        load(name)
    importlib.import_module("multiprocessing.popen_forkserver")
    trio.run(_rehearse)


async def _rehearse() -> None:
    """Run a few peers, so that what Python and OpenSSL set up on first use is shared too."""
    async with open_pack() as pack:
        peers = WorkerPeers(pack, "127.0.0.1", {})
        peers.brief({"paths": {}}, REHEARSAL / 5, 0, [])
        born = await peers.spawn([None] * 3, "honest")
        peers.introduce([[id, pack_address("127.0.0.1", port)] for id, port in born])
        await trio.sleep(REHEARSAL)
