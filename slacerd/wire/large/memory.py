"""Bounds the memory of unfinished messages: for each session, for each host, and in all.

When all of it is taken, the host that holds the most loses its oldest message. So hosts that begin
messages and never finish them cannot keep anyone else's out.
"""

from collections import Counter
from typing import Protocol

MAX_FOR_SESSION = 512 << 10  # Bytes.
MAX_FOR_HOST = 2 << 20
MAX_IN_ALL = 8 << 20
BOOKKEEPING = 256  # Bytes that a message counts for beyond its size.


class MessageHolder(Protocol):
    """Keeps the unfinished messages of one session, in one direction."""

    host: bytes
    held: int  # Bytes. The limit keeps this count.

    def drop(self, number: int) -> None:
        """Forget that message, and release its memory."""


class MemoryLimit:
    def __init__(self, drops: Counter[str]) -> None:
        self.held = 0
        self.drops = drops  # Holders count here the messages that they give up, too.
        self._by_host: dict[bytes, int] = {}
        # For each host, what each of its messages costs. The oldest message comes first.
        self._costs: dict[bytes, dict[tuple[MessageHolder, int], int]] = {}

    @property
    def hosts(self) -> int:
        """The number of hosts for which it holds a message."""
        return len(self._by_host)

    def take(self, holder: MessageHolder, number: int, size: int) -> bool:
        """Reserve memory for a message until it is released. Return False if there is no room."""
        cost, host, by_host = size + BOOKKEEPING, holder.host, self._by_host
        if holder.held + cost > MAX_FOR_SESSION or by_host.get(host, 0) + cost > MAX_FOR_HOST:
            return False
        while self.held + cost > MAX_IN_ALL:
            heaviest = max(by_host, key=by_host.__getitem__)
            if heaviest == host:
                return False
            loser, oldest = next(iter(self._costs[heaviest]))
            loser.drop(oldest)
            self.drops["queue_full"] += 1
        self._costs.setdefault(host, {})[holder, number] = cost
        by_host[host] = by_host.get(host, 0) + cost
        holder.held += cost
        self.held += cost
        return True

    def release(self, holder: MessageHolder, number: int) -> None:
        host = holder.host
        cost = self._costs[host].pop((holder, number))
        self._by_host[host] -= cost
        holder.held -= cost
        self.held -= cost
        if not self._costs[host]:
            del self._costs[host], self._by_host[host]
