"""What most tests need. bench/rig/processes.py explains how to start real daemons."""

import contextlib
import sys

from bench.rig.processes import (
    CYCLE,
    PATIENCE,
    SLACERD,
    Daemon,
    Process,
    eventually,
    free_address,
    invoke,
    slacerd,
)
from slacerd.common.log import log

__all__ = [
    "CYCLE",
    "NOT_UTF_8",
    "PATIENCE",
    "SLACERD",
    "Daemon",
    "Process",
    "capture_logs",
    "eventually",
    "free_address",
    "invoke",
    "slacerd",
]

# The bytes of the argument "\udcff", in base64. On Windows an argument is UTF-16, and not bytes.
NOT_UTF_8 = "7bO/" if sys.platform == "win32" else "/w=="


@contextlib.contextmanager
def capture_logs():
    """Gives a list, to which each line that this process logs is added as a dict."""
    import structlog

    from slacerd.common.log_chain import build_logger

    lines = []

    def keep(_sink, _method, line):
        lines.append(line)
        raise structlog.DropEvent

    log.use(lambda: build_logger(None, "debug", keep))
    try:
        yield lines
    finally:
        log.use()
