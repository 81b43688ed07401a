"""One budget for a peer's own requests and for those that it serves.

What others took in one cycle is missing from the peer's own allowance in the next. That is the
cost of sharing, and why leeching pays.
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
