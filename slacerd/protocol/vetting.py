"""Two ways not to take a peer at its word. Neither is part of the paper's rule."""

from collections.abc import Callable

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import Answer, Opinion

MAX_LIARS = 1024


class Liars:
    """Peers that refused to cooperate and then claimed that they do. The oldest go first."""

    def __init__(self, cycles: int) -> None:
        self._cycles = cycles
        self._cycle = 0
        self.until: dict[bytes, int] = {}

    def add(self, id: bytes) -> None:
        self.until.setdefault(id, self._cycle + self._cycles)
        if len(self.until) > MAX_LIARS:
            del self.until[next(iter(self.until))]

    def remaining(self) -> list[tuple[bytes, int]]:
        """Each id, with the cycles for which it is still refused. The latest comes first."""
        return [(id, until - self._cycle) for id, until in reversed(self.until.items())]

    def age(self) -> None:
        self._cycle += 1
        while self.until and next(iter(self.until.values())) <= self._cycle:
            del self.until[next(iter(self.until))]


class WitnessPoll:
    """Gathers what witnesses say of a peer. It is believed unless most who know it accuse it."""

    def __init__(self, witnesses: int, verdict: Callable[[bool], None]) -> None:
        self._awaited = witnesses
        self._accusers = 0  # Less those who vouch.
        self._verdict = verdict

    def record(self, witness: Contact, answer: Answer | None, context: None) -> None:
        if isinstance(answer, Opinion) and answer.refused is not None:
            self._accusers += 1 if answer.refused else -1
        self._awaited -= 1
        if not self._awaited:
            self._verdict(self._accusers <= 0)
