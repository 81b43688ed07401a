"""Calls functions in other processes, where one that crashes harms no other.

`multiprocessing` would run the caller's script again in each process, and cannot send a class that
a notebook defines. So each worker is a plain subprocess, and cloudpickle sends classes whole.
"""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO

import cloudpickle  # type: ignore[import-untyped]

from slacerd.common.system import BREAK_SIGNALS, LONGEST_WAIT, cores
from slacerd.errors import InputError, SlacerdError
from slacerd.lab.library.runs import UnusedInput

Result = dict[str, Any]

# The caller alone answers Ctrl-C, and ends its workers.
_WORKER = f"""import signal
for number in signal.SIGINT, *{list(map(int, BREAK_SIGNALS))}: signal.signal(number, signal.SIG_IGN)
import sys; sys.path[:] = sys.argv[1:]
from {__name__} import serve; serve()"""


def perform_all(
    tasks: Mapping[str, Callable[[], Result]], jobs: int | None
) -> Generator[tuple[str, Result]]:
    """Yield each task's name and result as it ends. One that fails gives an `error`."""
    started: list[subprocess.Popen[bytes]] = []
    own, lock, over = threading.local(), threading.Lock(), threading.Event()

    def perform(name: str) -> tuple[str, Result]:
        with lock:
            if not (over.is_set() or getattr(own, "worker", None)):
                command = [sys.executable, "-c", _WORKER, *sys.path]
                own.worker = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
                started.append(own.worker)
            try:
                task = cloudpickle.dumps(tasks[name])
            except Exception as error:
                raise InputError(
                    f"a run cannot be sent to another process: {error!s:.200}; "
                    "let your classes refer to no open files, locks or the like"
                ) from None
        try:
            pickle.dump(task, own.worker.stdin)
            own.worker.stdin.flush()
            return name, json.loads(own.worker.stdout.readline())
        except (OSError, ValueError):
            status, own.worker = own.worker.wait(), None
            return name, {"error": f"its process ended with status {status}; did memory run out?"}

    pool = ThreadPoolExecutor(jobs or cores())
    try:
        ended: queue.SimpleQueue[Future[tuple[str, Result]]] = queue.SimpleQueue()
        for name in tasks:
            pool.submit(perform, name).add_done_callback(ended.put)
        left = len(tasks)
        while left:
            with suppress(queue.Empty):
                yield ended.get(timeout=LONGEST_WAIT).result()
                left -= 1
    finally:
        with lock:
            over.set()
        for worker in started:
            worker.kill()
        pool.shutdown(cancel_futures=True)
        for worker in started:
            with suppress(OSError), worker:
                pass  # This closes its pipes, and waits for it.


def serve() -> None:
    results = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # Whatever a rule prints must not mix with the results.
    # On Windows, a library that looks at standard input as it loads would wait for our read of it.
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    warnings.simplefilter("ignore", UnusedInput)  # The caller has been told.
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(requests, tasks), daemon=True).start()
    while task := tasks.get():
        try:
            line = json.dumps(dict(pickle.loads(task)()), default=lambda array: array.tolist())
        except Exception as error:
            kind = "" if isinstance(error, SlacerdError) else f"{type(error).__name__}: "
            line = json.dumps({"error": f"{kind}{error}"})
        sys.stdout.flush()
        print(line, file=results, flush=True)


def _receive(requests: BinaryIO, tasks: queue.SimpleQueue[bytes]) -> None:
    """The input ends however the caller does, and then so does this process, even in mid-run."""
    try:
        while True:
            tasks.put(pickle.load(requests))
    finally:
        os._exit(0)
