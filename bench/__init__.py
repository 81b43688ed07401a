"""Benchmarks, run by `python -m bench`. docs/performance.md has the method and the figures."""

import sys
from typing import Any

Figures = dict[str, Any]


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class Missing(Exception):
    """What a part compares against is not installed, so the part is skipped."""
