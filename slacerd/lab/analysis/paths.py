"""Mean shortest paths, by breadth-first searches that run side by side, one to a bit.

Up to EXACT_UP_TO peers every peer is a source. Above that the sources are a sample, and always the
same one, so a snapshot measures the same each time.
"""

import numpy as np
from numpy.typing import NDArray

from slacerd.lab.analysis.graph import Graph, Indices, Mask

EXACT_UP_TO = 2000
SOURCES = 256

# Each step of the joint search passes over every link, which a ring or a chain would repeat
# thousands of times. Past this depth, it is cheaper to list where the searches are.
MAX_DEPTH = 128
# Links are followed in columns: everyone's first, everyone's second... Hubs do the rest singly.
COLUMNS = 32

Bits = NDArray[np.uint64]


class Paths:
    def __init__(self, graph: Graph) -> None:
        degree = graph.degrees
        # Busiest first, so that the peers with a k-th link are a prefix. The unlinked have no path.
        self._order = np.argsort(-degree, kind="stable")[: np.count_nonzero(degree)]
        self._graph = graph = graph.among(self._order)
        degree = degree[self._order]
        self._columns = [
            graph.targets[graph.offsets[: np.count_nonzero(degree > k)] + k]
            for k in range(min(COLUMNS, degree.max(initial=0)))
        ]
        self._hubs = int(np.count_nonzero(degree > COLUMNS))
        n = len(degree)
        self.sampled = n > EXACT_UP_TO
        self._sources: Indices = (
            np.random.default_rng(0).choice(n, SOURCES, replace=False)
            if self.sampled
            else np.arange(n)
        )

    def mean_length(self, relays: Mask) -> float | None:
        """Over the pairs joined by a path whose intermediate peers are all `relays`."""
        if not len(self._order):
            return None
        relays = relays[self._order]
        pairs, hops = self._search(relays)
        return hops / pairs

    def _search(self, relays: Mask) -> tuple[int, int]:
        search = np.arange(len(self._sources), dtype=np.uint64)
        frontier = np.zeros((len(relays), -(-len(search) // 64)), dtype=np.uint64)
        frontier[self._sources, search >> 6] = np.uint64(1) << (search & 63)
        unseen = ~frontier
        reached, scratch = np.empty_like(frontier), np.empty_like(frontier)
        dead_ends = np.flatnonzero(~relays)
        pairs = hops = 0
        for depth in range(1, MAX_DEPTH):
            self._spread(frontier, reached, scratch)
            frontier, reached = reached, frontier
            frontier &= unseen
            found = int(np.bitwise_count(frontier).sum())
            if not found:
                return pairs, hops
            pairs += found
            hops += found * depth
            unseen ^= frontier
            frontier[dead_ends] = 0
        far_pairs, far_hops = self._search_narrowly(frontier, unseen, relays)
        return pairs + far_pairs, hops + far_hops

    def _spread(self, frontier: Bits, reached: Bits, scratch: Bits) -> None:
        # In its default mode, take() writes to a buffer of its own first.
        frontier.take(self._columns[0], axis=0, out=reached, mode="clip")
        for column in self._columns[1:]:
            rows = slice(len(column))
            reached[rows] |= frontier.take(column, axis=0, out=scratch[rows], mode="clip")
        offsets, targets = self._graph.offsets, self._graph.targets
        for hub in range(self._hubs):
            rest = targets[offsets[hub] + COLUMNS : offsets[hub + 1]]
            reached[hub] |= np.bitwise_or.reduce(frontier.take(rest, axis=0), axis=0)

    def _search_narrowly(self, frontier: Bits, unseen: Bits, relays: Mask) -> tuple[int, int]:
        """Carry on from MAX_DEPTH, visiting only the words of the frontier that hold a search."""
        words, left = frontier.shape[1], unseen.reshape(-1)
        places = np.flatnonzero(frontier)
        searches = frontier.reshape(-1)[places]
        pairs = hops = 0
        depth = MAX_DEPTH
        while len(places):
            onward = self._graph.rows(places // words)
            counts = onward.degrees
            places = onward.targets.astype(np.int64) * words + np.repeat(places % words, counts)
            searches = np.repeat(searches, counts) & left[places]
            order = np.flatnonzero(searches)
            order = order[np.argsort(places[order])]
            firsts = np.flatnonzero(np.diff(places[order], prepend=-1))
            places, searches = (
                places[order][firsts],
                np.bitwise_or.reduceat(searches[order], firsts),
            )
            left[places] ^= searches
            found = int(np.bitwise_count(searches).sum())
            pairs, hops, depth = pairs + found, hops + found * depth, depth + 1
            leading_on = relays[places // words]
            places, searches = places[leading_on], searches[leading_on]
        return pairs, hops
