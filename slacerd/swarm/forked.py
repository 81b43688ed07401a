"""What the fork server loads before it forks, so that all workers share one copy of it."""

import gc
import multiprocessing
import os
import socket

from slacerd.apps.loader import BUILT_IN, load
from slacerd.swarm.worker import work


def main(listener: socket.socket, token: str) -> None:
    os.dup2(2, 1)  # Standard output is the harness's own.
    parent = multiprocessing.parent_process()
    assert parent is not None
    work(listener, token, parent.sentinel)


def preload() -> None:
    for name in BUILT_IN:
        load(name)
    gc.collect()
    gc.freeze()  # Or each worker's first collection would write to, and so copy, every page.
