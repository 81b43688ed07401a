"""Former friends that never refused, kept so that restarts and splits heal.

- Each is asked after its link ends. One that answers at once with friends of its own has only made
  room for another, and is not asked again.
- One that is silent is asked at growing intervals, and about one such question goes out in four
  cycles, however many there are.
"""

from dataclasses import dataclass

from slacerd.protocol.address import Contact

CYCLES_EACH = 4


@dataclass(slots=True)
class _Former:
    peer: Contact
    due: float  # The cycle of the next question.
    away: bool = False
    wait: int = 1


class FormerFriends:
    def __init__(self, most: int) -> None:
        self._most = most
        self._known: dict[bytes, _Former] = {}  # The oldest first.
        self._cycle = 0

    def __contains__(self, id: bytes) -> bool:
        return id in self._known

    def add(self, peer: Contact) -> None:
        self._known[peer.id] = _Former(peer, self._cycle + 1)
        if len(self._known) > self._most:
            present = (id for id, former in self._known.items() if former.due == float("inf"))
            del self._known[next(present, next(iter(self._known)))]

    def discard(self, id: bytes) -> None:
        self._known.pop(id, None)

    def next_to_ask(self) -> Contact | None:
        """Call it once a cycle."""
        self._cycle += 1
        former = min(self._known.values(), key=lambda former: former.due, default=None)
        if former is None or former.due > self._cycle:
            return None
        away = sum(other.away for other in self._known.values())
        former.wait = min(2 * former.wait, CYCLES_EACH * max(1, away))
        former.due = self._cycle + former.wait
        return former.peer

    def silent(self, id: bytes) -> None:
        if former := self._known.get(id):
            former.away = True

    def answered(self, id: bytes) -> bool:
        """Returns whether it had been away."""
        former = self._known.get(id)
        if former is None:
            return False
        away, former.away, former.due = former.away, False, float("inf")
        return away
