"""Calls that a node is to make later. Those due at one moment are made in the order given."""

import heapq
import itertools
import math
from collections.abc import Callable


class Timers:
    def __init__(self) -> None:
        self.due = math.inf  # When the first is.
        self._heap: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def add(self, moment: float, function: Callable[[], object]) -> None:
        heapq.heappush(self._heap, (moment, next(self._order), function))
        self.due = self._heap[0][0]

    def fire(self, now: float) -> None:
        heap = self._heap
        while self.due <= now:
            function = heapq.heappop(heap)[2]
            self.due = heap[0][0] if heap else math.inf
            function()
