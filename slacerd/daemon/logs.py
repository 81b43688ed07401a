"""Logs go to stderr: for people on a terminal, one JSON object a line otherwise.

- An event's name is fixed text, and whatever varies goes in its fields, escaped and cut short.
- Each name is rate-limited. The next line that passes says how many were `suppressed`.
- A traceback never shows local variables, which may hold keys.
- A log that cannot be written does not stop the peer.
"""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from slacerd.text import printable

BURST = 20  # Lines of one name at once,
RATE = 1.0  # and then each second.
MAX_NAMES = 256  # Further names share one allowance.
MAX_FIELD = 1000  # Characters.


def configure_logs(level: str) -> None:
    processors: list[Processor] = [
        RateLimit(),
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
        _bound_fields,
    ]
    if sys.stderr is not None and sys.stderr.isatty():
        processors += [
            _escape_fields,
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
    else:
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _Stderr(),
    )


@dataclass
class _Allowance:
    lines: float
    updated: float
    suppressed: int = 0


class RateLimit:
    """A token bucket for each event name."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._allowances: dict[str, _Allowance] = {}

    def __call__(self, logger: Any, method: str, event: EventDict) -> EventDict:
        now, name = self._clock(), str(event.get("event"))[:MAX_FIELD]
        if name not in self._allowances and len(self._allowances) >= MAX_NAMES:
            name = ""
        allowance = self._allowances.setdefault(name, _Allowance(BURST, now))
        allowance.lines = min(BURST, allowance.lines + (now - allowance.updated) * RATE)
        allowance.updated = now
        if allowance.lines < 1:
            allowance.suppressed += 1
            raise structlog.DropEvent
        allowance.lines -= 1
        if allowance.suppressed:
            event["suppressed"], allowance.suppressed = allowance.suppressed, 0
        return event


def _bound_fields(logger: Any, method: str, event: EventDict) -> EventDict:
    return {key: value if key == "exception" else _bound(value) for key, value in event.items()}


def _bound(value: Any) -> Any:
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float) and math.isfinite(value):  # JSON has no NaN.
        return value
    if type(value) in (list, tuple) and len(value) <= 32:
        return [_bound(item) for item in value]
    text = value.hex() if isinstance(value, bytes) else str(value)
    return text if len(text) <= MAX_FIELD else text[:MAX_FIELD] + "..."


def _escape_fields(logger: Any, method: str, event: EventDict) -> EventDict:
    for key, value in event.items():
        if key == "exception":  # Indented, so that no line of it can pass for a line of the log.
            event[key] = "\n".join("    " + printable(line) for line in value.split("\n"))
        elif isinstance(value, str):
            event[key] = printable(value)
    return event


class _Stderr:
    def msg(self, line: str) -> None:
        if sys.stderr is not None:
            with contextlib.suppress(OSError, ValueError):
                sys.stderr.write(line + "\n")
                sys.stderr.flush()

    debug = info = warning = error = critical = exception = msg
