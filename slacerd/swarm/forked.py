"""What the fork server loads before it forks, so that all workers share one copy of it."""

import gc
import importlib
import multiprocessing
import os
import socket

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from slacerd.apps.loader import BUILT_IN, load
from slacerd.swarm.worker import work
from slacerd.wire.identity import Identity


def main(listener: socket.socket, token: str) -> None:
    os.dup2(2, 1)  # Standard output is the harness's own.
    parent = multiprocessing.parent_process()
    assert parent is not None
    work(listener, token, parent.sentinel)


def preload() -> None:
    for name in BUILT_IN:
        load(name)
    # What the libraries load only on first use.
    for name in ("encodings.idna", "multiprocessing.popen_forkserver", "structlog"):
        importlib.import_module(name)
    AESGCM(Identity(os.urandom(32)).agree(os.urandom(32))).encrypt(bytes(12), b"", None)
    gc.collect()
    gc.freeze()  # Or each worker's first collection would write to, and so copy, every page.
