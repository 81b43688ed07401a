"""The routes that a sender knows to one receiver, and which of them to use.

- The shortest route is used until a letter on it goes unanswered. That route then rests, and the
  next is the one that shares the fewest relays with those that rest.
- A loss may have been chance. So a rested route is tried again if it is shorter than the others,
  and it is forgotten only after several failures in a row.
"""

from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import NamedTuple

from slacerd.apps.pubsub.direct.formats import Route

MAX_ROUTES = 16
MAX_FAILURES = 4
REST = 30.0  # Seconds, times the failures in a row.


class Caller(NamedTuple):
    """What a letter tells its receiver about the sender."""

    id: bytes
    run: bytes
    started: float  # When that run began, by our clock.
    heard: float
    route: Route


@dataclass(slots=True)
class _Record:
    failures: int = 0
    failed: float = 0.0  # The last time.

    def rests(self, now: float) -> bool:
        return now < self.failed + REST * self.failures and self.failures > 0


class Routes:
    def __init__(self) -> None:
        self._known: dict[Route, _Record] = {}

    def add(self, route: Route, now: float) -> None:
        """A route that is known keeps its record: a relay may pass answers and drop letters."""
        self._known.setdefault(route, _Record())
        if len(self._known) > MAX_ROUTES:
            del self._known[max(self._known, key=self._ranking(now))]

    def best(self, friends: Container[bytes], now: float) -> Route | None:
        """`friends` are short ids. A route that begins with none of them is of no use now."""
        usable = (route for route in self._known if route[1] in friends)
        return min(usable, key=self._ranking(now), default=None)

    def worked(self, route: Route) -> None:
        if record := self._known.get(route):
            record.failures = 0

    def failed(self, route: Route, sent: float, now: float) -> None:
        """Letters that were under way together count as one failure."""
        record = self._known.get(route)
        if record and sent >= record.failed:
            record.failures, record.failed = record.failures + 1, now
            if record.failures >= MAX_FAILURES:
                del self._known[route]

    def _ranking(self, now: float) -> Callable[[Route], tuple[int, ...]]:
        resting = {route: r.failures for route, r in self._known.items() if r.rests(now)}
        suspects = Counter(relay for route in resting for relay in route[1:-1])

        def rank(route: Route) -> tuple[int, ...]:
            suspicion = sum(suspects[relay] for relay in route[1:-1])
            return resting.get(route, 0), suspicion, len(route), self._known[route].failures

        return rank
