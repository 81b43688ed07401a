"""The time by which a pack's peers live. Only the harness ever changes its speed.

Running the clock faster or slower changes the cycle and every timeout alike, so no peer can tell.
"""

from time import monotonic

import trio


class Clock:
    def __init__(self) -> None:
        self.speed = 1.0
        self._reading = self._real = 0.0  # At the last change of speed.

    def now(self) -> float:
        return self._reading + (monotonic() - self._real) * self.speed

    def set_speed(self, speed: float) -> None:
        self._reading, self._real, self.speed = self.now(), monotonic(), speed

    def seconds_until(self, reading: float) -> float:
        """Real ones."""
        return max(0.0, reading - self.now()) / self.speed

    async def sleep_until(self, reading: float) -> None:
        await trio.sleep(self.seconds_until(reading))
