"""Whom a peer under `steady` refuses as a friend, why, and for how long.

- A peer is known by its id and by its address, so changing one of them does not help it. The
  address counts only within the host group that was proved, so nobody can get another's refused.
- A liar, which refused to cooperate and then claimed that it does, is refused for `remember`
  cycles. So is its host group, once three in it have lied.
- A relayed liar has its relay's group and no address. It counts only against other relayed peers,
  or liars could get any honest relay refused.
- Any other peer that refuses may have changed since. It waits two cycles, and four times as long
  after each further refusal.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from slacerd.protocol.address import Contact
from slacerd.protocol.vetting import MAX_LIARS

LIAR, GROUP_OF_LIARS = "liar", "group of liars"
REFUSED, DROPPED = "refused to cooperate", "dropped by the application"

LIARS_IN_GROUP = 3
FIRST_WAIT, WAIT_FACTOR = 2, 4
DROPPED_FOR = 20  # Cycles.
SHOWN_FOR, MAX_SHOWN = 20, 32  # Of requests that were turned down for any other reason.


class Refusal(NamedTuple):
    """For an operator. One of a whole group has no id or address."""

    id: bytes
    address: bytes
    group: bytes
    reason: str
    cycles: int  # That it still lasts; 0 if the next request is judged afresh.


@dataclass(slots=True)
class _Record:
    peer: Contact
    group: bytes
    reason: str
    until: int
    forgotten: int  # The cycle in which its refusals stop counting.
    strikes: int


class Refusals:
    def __init__(self, remember: int) -> None:
        self._remember = remember
        self._cycle = 0
        self._by_id: dict[bytes, _Record] = {}  # The oldest first.
        self._by_place: dict[tuple[bytes, bytes], _Record] = {}
        self._liars: Counter[tuple[bytes, bool]] = Counter()  # By group, and whether relayed.
        self._turned_down: dict[bytes, tuple[int, Refusal]] = {}

    def new_cycle(self) -> None:
        self._cycle += 1
        while self._by_id and (oldest := next(iter(self._by_id.values()))).forgotten <= self._cycle:
            self._forget(oldest)

    def bars(self, peer: Contact, group: bytes) -> bool:
        return any(record.until > self._cycle for record in self._records(peer, group))

    def bars_group(self, group: bytes, relayed: bool = False) -> bool:
        liars = self._liars[group, False] + (self._liars[group, True] if relayed else 0)
        return liars >= LIARS_IN_GROUP

    def lied(self, peer: Contact, group: bytes) -> None:
        self._add(peer, group, LIAR, self._remember)

    def refused(self, peer: Contact, group: bytes) -> None:
        strikes = max((record.strikes for record in self._records(peer, group)), default=0)
        wait = min(FIRST_WAIT * WAIT_FACTOR**strikes, self._remember)
        self._add(peer, group, REFUSED, wait, strikes + 1)

    def dropped(self, peer: Contact, group: bytes) -> None:
        if not self.bars(peer, group):
            self._add(peer, group, DROPPED, DROPPED_FOR)

    def turned_down(self, peer: Contact, group: bytes, reason: str) -> None:
        """Only noted, for the operator."""
        self._turned_down.pop(peer.id, None)
        self._turned_down[peer.id] = (self._cycle, Refusal(*peer, group, reason, 0))
        if len(self._turned_down) > MAX_SHOWN:
            del self._turned_down[next(iter(self._turned_down))]

    def rows(self) -> list[Refusal]:
        """Groups first, and then peers, the latest first."""
        groups: dict[bytes, list[int]] = {}
        peers = []
        for record in self._by_id.values():
            if (left := record.until - self._cycle) > 0:
                peers.append(Refusal(*record.peer, record.group, record.reason, left))
                if record.reason == LIAR and record.peer.address and self.bars_group(record.group):
                    groups.setdefault(record.group, []).append(left)
        lately = [row for at, row in self._turned_down.values() if self._cycle - at < SHOWN_FOR]
        return [
            *(
                Refusal(b"", b"", g, GROUP_OF_LIARS, left[-LIARS_IN_GROUP])
                for g, left in groups.items()
            ),
            *reversed(peers),
            *reversed(lately),
        ]

    def _records(self, peer: Contact, group: bytes) -> list[_Record]:
        found = self._by_id.get(peer.id), self._by_place.get((group, peer.address))
        return [record for record in found if record]

    def _add(self, peer: Contact, group: bytes, reason: str, wait: int, strikes: int = 0) -> None:
        if earlier := self._by_id.get(peer.id):
            if earlier.reason == LIAR:
                return
            self._forget(earlier)
        forgotten = self._cycle + max(wait, self._remember)
        record = _Record(peer, group, reason, self._cycle + wait, forgotten, strikes)
        self._by_id[peer.id] = record
        if peer.address:
            self._by_place[group, peer.address] = record
        self._turned_down.pop(peer.id, None)
        if reason == LIAR:
            self._liars[group, not peer.address] += 1
        if len(self._by_id) > MAX_LIARS:
            self._forget(next(iter(self._by_id.values())))

    def _forget(self, record: _Record) -> None:
        del self._by_id[record.peer.id]
        if self._by_place.get(place := (record.group, record.peer.address)) is record:
            del self._by_place[place]
        if record.reason == LIAR:
            key = (record.group, not record.peer.address)
            self._liars[key] -= 1
            if not self._liars[key]:
                del self._liars[key]
