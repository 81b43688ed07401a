"""This peer's own searches.

- A search asks four neighbours, and then thirteen more unless it has been answered. A few that stay
  silent are replaced. Only in a very large network does it go on to ask the rest.
- A peer's searches share one rate. Those that are over it wait, and the ones for ids go first.
- An answer counts only if it is signed for this very search, so a liar can do no more than keep
  silent.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from random import Random

from slacerd.common.rate import TokenBucket
from slacerd.errors import Busy
from slacerd.protocol import messages as m
from slacerd.protocol.address import ID_SIZE, Contact
from slacerd.protocol.met import SHORT_ID
from slacerd.protocol.search import basics
from slacerd.protocol.search.basics import HOST, NOTHING, SPREAD, SearchingNode

FIRST_ASKED, ASKED, ASKED_IF_LARGE = 4, 17, 56  # Neighbours, in all.
REPLACED = 3
LARGE = 7000  # Peers. Beyond so many, seventeen neighbours begin to miss.
ROUNDS, ROUND = 6, 0.25  # A search lasts so many rounds, of so many timeouts each.
ENOUGH_MEMBERS = 3  # With fewer, members that open a room at one moment could form two groups.
RATE, BURST = (
    ASKED,
    64 * ASKED,
)  # Neighbours asked in a cycle, and at once to open every room.
MAX_WAITING = 1024


@dataclass(slots=True, eq=False)
class _Search:
    key: bytes
    ended: Callable[[], None]
    rounds: int = 0
    tokens: list[bytes] = field(default_factory=list)
    asked: set[bytes] = field(default_factory=set)
    answered: set[bytes] = field(default_factory=set)
    samples: dict[bytes, bytes] = field(default_factory=dict)  # Whom each neighbour has met.


class Searcher:
    def __init__(
        self, node: SearchingNode, rng: Random, known: Callable[[bytes], list[Contact]]
    ) -> None:
        """`known` gives the peers that this one would pass a search for some key to."""
        self.by_token: dict[bytes, _Search] = {}
        self._node = node
        self._rng = rng
        self._known = known
        self._searches: dict[bytes, _Search] = {}  # By key, whether running or waiting.
        self._waiting: list[_Search] = []
        self._rate = TokenBucket(RATE / node.cycle, BURST)
        self._start_timer = node.timers.timer(self._start_waiting)

    def start(self, key: bytes, ended: Callable[[], None] = lambda: None) -> None:
        """Search for this key, unless that is under way. `ended` is called if its time runs out."""
        if key in self._searches:
            return
        if len(key) == ID_SIZE and len(self._waiting) >= MAX_WAITING:
            raise Busy(f"{MAX_WAITING:,} searches for peers are waiting; call fewer at a time")
        search = self._searches[key] = _Search(key, ended)
        self._waiting.append(search)
        self._start_timer.set_earlier(self._node.driver.clock())

    def stop(self, key: bytes) -> None:
        if search := self._searches.pop(key, None):
            if search.rounds:  # It paid in advance for a whole search. Settle the difference.
                cost = max(len(search.asked), FIRST_ASKED)
                self._rate.spend(self._node.driver.clock(), cost - ASKED)
            else:
                self._waiting.remove(search)
            for token in search.tokens:
                self.by_token.pop(token, None)

    def on_spreading(self, sender: Contact, message: m.Spreading) -> None:
        search = self.by_token.get(message.token)
        if search and sender.id in search.asked:
            search.samples[sender.id] = message.met

    def _start_waiting(self) -> None:
        now, waiting = self._node.driver.clock(), self._waiting
        waiting.sort(key=lambda search: len(search.key) != ID_SIZE)
        while waiting and self._rate.take(now, ASKED):
            self._round(waiting.pop(0))
        if waiting:
            self._start_timer.set(now + self._rate.delay(now, ASKED + 1))

    def _round(self, search: _Search) -> None:
        node, now = self._node, self._node.driver.clock()
        if self._searches.get(search.key) is not search:
            return
        if search.rounds == ROUNDS:
            self.stop(search.key)
            search.ended()
            return
        if len(search.answered) < ENOUGH_MEMBERS:
            self._ask(search)
        search.rounds += 1
        node.timers.call_at(now + ROUND * node.requests.timeout, partial(self._round, search))

    def _ask(self, search: _Search) -> None:
        """Every round may ask, since a peer that has just started gains neighbours meanwhile."""
        node, asked, first = self._node, search.asked, not search.rounds
        limit = FIRST_ASKED if first else ASKED
        if search.rounds > 1:
            large = estimate_size(list(search.samples.values())) > LARGE
            silent = len(asked) - len(search.samples)
            limit = ASKED_IF_LARGE if large else ASKED + min(silent, REPLACED)
        if len(asked) >= limit:
            return
        fresh = [
            one for one in basics.neighbours(node, self._rng, search.key) if one.id not in asked
        ]
        to = [(peer, SPREAD) for peer in fresh[: limit - len(asked)]]
        asked.update(peer.id for peer, _ in to)
        if first:
            to += [(peer, NOTHING) for peer in self._known(search.key) if peer.id not in asked]
        # Each round has its own token, so a neighbour that has seen an earlier one still helps.
        token = node.driver.entropy(m.TOKEN_SIZE)
        search.tokens.append(token)
        self.by_token[token] = search
        for peer, hops in to:
            node.driver.send(peer, m.Search(token, search.key, hops, HOST))


def estimate_size(samples: list[bytes]) -> float:
    """Estimate the number of peers from how often the samples of short ids name the same ones."""
    ids = [id for sample in samples for id in basics.split(sample, SHORT_ID)]
    repeats = len(ids) - len(set(ids))
    # Pairs within one sample cannot be repeats. The 1 makes a small count err towards small.
    pairs = (len(ids) ** 2 - sum((len(sample) // SHORT_ID) ** 2 for sample in samples)) / 2
    return pairs / (repeats + 1)
