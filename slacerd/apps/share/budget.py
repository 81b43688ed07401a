"""What a peer will do in one cycle.

- One budget covers a peer's own requests and those that it serves. What others took in one cycle is
  missing from the peer's own allowance in the next. That is the cost of sharing, and why leeching
  pays.
- A quota bounds work that the budget does not measure, for each sender and for all together.
"""

# Others may take this much. With all of it, a popular peer could never search.
MOST_SERVED = 0.75


class Budget:
    def __init__(self, size: int) -> None:
        self.size = size
        self.allowance = self.left = size  # For the peer itself, in this cycle.
        self._served = 0

    def spend(self, wanted: int) -> int:
        """Take up to so many units for the peer's own requests. Returns how many it got."""
        granted = min(wanted, self.left)
        self.left -= granted
        return granted

    def serve(self, wanted: int) -> int:
        """The same, for the requests of others."""
        granted = min(wanted, int(MOST_SERVED * self.size) - self._served)
        self._served += granted
        return granted

    def renew(self) -> None:
        self.allowance = self.left = self.size - self._served
        self._served = 0


class Quota:
    """A sender may go on until its part, or the total, is spent. The last charge may overdraw."""

    def __init__(self, each: int, total: int) -> None:
        self._each, self._total = each, total
        self._spent: dict[bytes, int] = {}  # Bounded by the total, since no charge is free.
        self._sum = 0

    def allows(self, sender: bytes) -> bool:
        return self._sum < self._total and self._spent.get(sender, 0) < self._each

    def charge(self, sender: bytes, amount: int) -> None:
        if amount > 0:
            self._spent[sender] = self._spent.get(sender, 0) + amount
            self._sum += amount

    def take(self, sender: bytes) -> bool:
        """Charge one unit, if that is allowed."""
        if allowed := self.allows(sender):
            self.charge(sender, 1)
        return allowed

    def renew(self) -> None:
        self._spent.clear()
        self._sum = 0
