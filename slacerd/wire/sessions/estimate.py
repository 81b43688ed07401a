"""What is known of the path to one peer: its round trip, its rate, and how long messages queue.

Every deadline and retry for that peer is lengthened by this. It is made when a path first carries
more than a trickle, outlives the renewal of a session, and is forgotten when the route changes.

The *window* is the number of bytes that may be on their way in datagrams. It doubles in each round
trip until the first loss, then grows by one piece in each, and is cut once for each round trip with
a loss. That follows TCP's Reno, but for the size of the cut. Nothing is paced.
"""

import math

OVERHEAD = 70  # Bytes that a packet counts for beyond its content.
PIECE_COST = 800 + OVERHEAD
INITIAL, SMALLEST, LARGEST = 18 * PIECE_COST, 3 * PIECE_COST, 512 * PIECE_COST  # Windows.
# What a lone loss leaves of the window. TCP leaves half, but its packets are nearly twice as large.
# At one rate of loss, this gives the two about the same bytes in a round trip.
AFTER_LOSS = 0.8
REORDERING = 1.25  # Round trips for which a piece may be overtaken before it counts as lost.
# Seconds. A busy process answers this late, even on a LAN.
SHORTEST_WAIT, JITTER = 0.02, 0.001
# Timeouts by which a deadline may grow: for our own queue, and for one that the peer only claims.
LONGEST_OUTBOUND, LONGEST_INBOUND = 25, 5


class _Recent:
    """The largest value, or the largest sum, of the present span of time and the one before."""

    __slots__ = ("_ends", "_present", "_previous", "_span")

    def __init__(self, span: float) -> None:
        self._span, self._ends = span, -math.inf
        self._present = self._previous = 0.0

    def value(self, now: float) -> float:
        self._advance(now)
        return max(self._present, self._previous)

    def raise_to(self, value: float, now: float) -> None:
        self._advance(now)
        self._present = max(self._present, value)

    def add(self, value: float, now: float) -> None:
        self._advance(now)
        self._present += value

    def _advance(self, now: float) -> None:
        if now >= self._ends:
            self._previous = self._present if now < self._ends + self._span else 0.0
            self._present, self._ends = 0.0, now + self._span


class PathEstimate:
    def __init__(self, route: bytes, timeout: float) -> None:
        self.route = route
        self.window: float = INITIAL
        self.shortest_trip = 0.0  # These four are 0 until a round trip has been measured.
        self._trip = self._variation = self._latest = 0.0
        self.queued_here = _Recent(timeout)  # Seconds from a message's sending to its receipt.
        self.queued_there = _Recent(timeout)  # The same for the peer's messages to us.
        self.delivered = _Recent(timeout)  # Bytes that have had their receipts.
        self._timeout = timeout
        self._threshold = math.inf  # The window stops doubling here.
        self._cut_at = -math.inf

    # What others ask.

    @property
    def receipt_wait(self) -> float:
        """Seconds within which a datagram should have its receipt. It is 0 while unknown."""
        return self._trip and max(self._trip + 4 * self._variation, SHORTEST_WAIT)

    @property
    def overtaken(self) -> float:
        """Seconds after which a piece is lost, if a later one has come."""
        return REORDERING * max(self._trip, self._latest) + JITTER if self._trip else math.inf

    def rate(self, now: float) -> float:
        """Return the bytes a second that the path has lately been seen to carry."""
        return self.delivered.value(now) / self._timeout

    def outbound(self, now: float) -> float:
        delay = self.queued_here.value(now) + self.receipt_wait
        return min(delay, LONGEST_OUTBOUND * self._timeout)

    def inbound(self, now: float) -> float:
        return min(self.queued_there.value(now), LONGEST_INBOUND * self._timeout)

    # What a sender tells it.

    def on_round_trip(self, seconds: float) -> None:
        self._latest = seconds = max(seconds, 1e-6)
        if self._trip:
            self._variation += (abs(seconds - self._trip) - self._variation) / 4
            self._trip += (seconds - self._trip) / 8
            self.shortest_trip = min(self.shortest_trip, seconds)
        else:
            self._trip, self._variation, self.shortest_trip = seconds, seconds / 2, seconds

    def on_arrival(self, size: float, sent: float, in_flight: float) -> None:
        """A window that is not being used has proved nothing, so it does not grow."""
        if sent >= self._cut_at and 2 * in_flight >= self.window:
            growth = size if self.window < self._threshold else PIECE_COST * size / self.window
            self.window = min(self.window + growth, LARGEST)

    def on_loss(self, sent: float, now: float) -> None:
        if sent >= self._cut_at:
            # Half may be excess if the window was still doubling, or the last cut did not help.
            overshot = self.window < self._threshold or sent < self._cut_at + 2 * self._trip
            self._cut_at, left = now, 0.5 if overshot else AFTER_LOSS
            self.window = self._threshold = max(left * self.window, SMALLEST)

    def on_outage(self, now: float) -> None:
        self.on_loss(now, now)
        self.window = SMALLEST

    def on_idle(self, paths: int) -> None:
        """So many paths are in use. They may all cross one slow link, so they share a start."""
        self.window = min(self.window, max(INITIAL / max(paths, 1), SMALLEST))
