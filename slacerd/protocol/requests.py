"""Questions that await their answers.

Each question ends exactly once: with an answer from the peer that was asked, or with None when
its time runs out. Nothing is sent twice.
"""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import Answer, Message
from slacerd.protocol.stats import LATENCY_BUCKETS, Stats

MAX_PENDING = 4096
MAX_TOKEN = 2**32 - 1

Send = Callable[[Contact, Message], None]
# Takes the peer, its answer, and the context that came with the question. The peer chooses the
# answer's type, so it must be checked.
Then = Callable[[Contact, Answer | None, Any], None]


class Requests:
    def __init__(self, timeout: float, stats: Stats) -> None:
        self.timeout = timeout
        self._stats = stats
        self._token = 0
        self._pending: dict[int, tuple[Contact, float, Then, Any]] = {}  # The oldest first.

    def open(self, peer: Contact, now: float, then: Then, context: Any = None) -> int:
        """The token for a new question. If too many are open, the oldest ends unanswered."""
        oldest = self._pop_oldest() if len(self._pending) >= MAX_PENDING else None
        token = self._token = self._token % MAX_TOKEN + 1
        self._pending[token] = (peer, now, then, context)
        if oldest is not None:
            oldest[2](oldest[0], None, oldest[3])
        return token

    def answer(self, sender: Contact, answer: Answer, now: float) -> None:
        pending = self._pending.get(answer.token)
        if pending is None or pending[0].id not in (sender.id, b""):
            self._stats.drops["unexpected_answer"] += 1
            return
        del self._pending[answer.token]
        _, asked, then, context = pending
        self._stats.latency_sum += now - asked
        self._stats.latencies[bisect_left(LATENCY_BUCKETS, now - asked)] += 1
        then(sender, answer, context)

    def expire(self, now: float, silent: Callable[[Contact, float], None]) -> None:
        """End what has waited too long, and say who has been `silent` since when."""
        while self._pending and next(iter(self._pending.values()))[1] + self.timeout <= now:
            peer, asked, then, context = self._pop_oldest()
            silent(peer, asked)
            then(peer, None, context)

    def _pop_oldest(self) -> tuple[Contact, float, Then, Any]:
        self._stats.timeouts += 1
        return self._pending.pop(next(iter(self._pending)))
