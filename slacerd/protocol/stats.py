"""What a peer counts about itself. Nothing in the protocol depends on these."""

from collections import Counter
from dataclasses import dataclass, field

# Upper bounds in seconds; one more bucket takes the rest.
LATENCY_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 5.0)


@dataclass(slots=True)
class Stats:
    cycles: int = 0
    lag: float = 0.0  # Seconds by which timers fire late, as a moving average.
    packets_sent: int = 0
    bytes_sent: int = 0
    packets_received: int = 0
    timeouts: int = 0
    latency_sum: float = 0.0
    latencies: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BUCKETS) + 1))
    # By reason. Every reason is a literal in the source, which bounds the table.
    drops: Counter[str] = field(default_factory=Counter)
