"""Newscast: where random peers come from.

- Two peers swap caches, each adds a fresh entry for the other, and each keeps the freshest.
- An entry travels with its age, so no two clocks are ever compared.
- The cache forgets the far side of a partition within a few cycles. The sample does not: its
  slots turn over at rates from every few cycles to almost never, and are retried now and then.
"""

import zlib
from collections.abc import Iterable
from operator import itemgetter
from random import Random

from slacerd.protocol.address import Contact
from slacerd.protocol.messages import Entry

CACHE_SIZE = 20  # The paper's authors' choice.
SAMPLE_SIZE = 16
MAX_AGE = 10  # Cycles. Where the cache never fills, only age removes the dead.
RETRY = 0.1  # Chance, each cycle, of gossiping with one of the sample as well.
LONELY_RETRIES = 4  # How many of the sample to try each cycle while the cache is empty.
ROOM = 1020  # Bytes of entries that leave a gossip within one datagram.

# An entry at rest: when it was fresh by our own clock, its id, its address, and its overlays.
_Cached = tuple[float, bytes, bytes, int]
_FRESH, _ID, _ADDRESS = itemgetter(0), itemgetter(1), itemgetter(2)


def overlay_mask(names: Iterable[str]) -> int:
    """A 16-bit Bloom filter, by which peers that run the same application find each other."""
    mask = 0
    for name in names:
        digest = zlib.crc32(name.encode())
        mask |= 1 << (digest & 15) | 1 << (digest >> 4 & 15)
    return mask


class Newscast:
    def __init__(self, id: bytes, cycle: float, rng: Random) -> None:
        self.sample: list[Contact] = []
        self._id = id
        self._max_age = MAX_AGE * cycle
        self._rng = rng
        self._cache: list[_Cached] = []  # The freshest first.
        self._kin: dict[int, list[_Cached]] = {}
        self._cycles = 0

    def peers(self, overlays: int = 0) -> list[Contact]:
        return [Contact(*cached[1:3]) for cached in self._cache if cached[3] & overlays == overlays]

    def random_peer(self, overlays: int = 0) -> Contact | None:
        """A random peer that seems to run these overlays."""
        found = [cached for cached in self._cache if cached[3] & overlays == overlays]
        # Peers of a rare overlay are often all missing from the cache, so keep the last few seen.
        if found:
            self._kin[overlays] = found[:4]
        elif not (found := self._kin.get(overlays, [])):
            return None
        return Contact(*self._rng.choice(found)[1:3])

    def entries(self, now: float) -> tuple[Entry, ...]:
        """The cache as it is sent: all of it with IPv4, the freshest that fit with IPv6."""
        count = ROOM // (45 + max(map(len, map(_ADDRESS, self._cache)), default=0))
        oldest = now - self._max_age
        entries = [
            (id, address, round((now - fresh) * 1000), overlays)
            for fresh, id, address, overlays in self._cache[:count]
            if fresh >= oldest
        ]
        return tuple(entries)

    def merge(self, sender: Contact, overlays: int, entries: Iterable[Entry], now: float) -> None:
        merged = [(now - age / 1000, id, address, mask) for id, address, age, mask in entries]
        merged += [*self._cache, (now, sender.id, sender.address, overlays)]
        merged.sort(key=_FRESH)
        by_id = dict(zip(map(_ID, merged), merged, strict=True))  # The last, so freshest, stays.
        by_id.pop(self._id, None)
        self._cache = sorted(by_id.values(), key=_FRESH, reverse=True)[:CACHE_SIZE]
        while self._cache and self._cache[-1][0] < now - self._max_age:
            self._cache.pop()

    def forget(self, peer: Contact) -> None:
        """The peer did not answer there. If it lives, gossip will bring it back."""
        for entries in (self._cache, *self._kin.values()):
            entries[:] = [cached for cached in entries if cached[1:3] != peer]

    def partners(self) -> list[Contact]:
        """Whom to gossip with in this cycle."""
        if not self._cache:
            return self._rng.sample(self.sample, min(LONELY_RETRIES, len(self.sample)))
        self._renew_sample()
        partners = [Contact(*self._rng.choice(self._cache)[1:3])]
        if self._rng.random() < RETRY:
            partners.append(self._rng.choice(self.sample))
        return partners

    def _renew_sample(self) -> None:
        self._cycles += 1
        peer = Contact(*self._rng.choice(self._cache)[1:3])
        ids = [known.id for known in self.sample]
        if peer.id in ids:
            self.sample[ids.index(peer.id)] = peer
        elif len(ids) < SAMPLE_SIZE:
            self.sample.append(peer)
        else:
            # Slot k lasts 2^k times as long as the first, or about as long as this peer has run.
            slot = self._rng.randrange(len(ids))
            if self._rng.random() < max(0.5**slot, SAMPLE_SIZE / (SAMPLE_SIZE + self._cycles)):
                self.sample[slot] = peer
