"""The SLACER rule, as in Figure 1 of Hales and Arteconi, "Friends for Free" (2005).

It works on a copy of a peer's strategy and view, and sends nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from random import Random

from slacerd.protocol.address import Contact
from slacerd.protocol.rules import Rules
from slacerd.protocol.utility import at_most

_ID = attrgetter("id")


@dataclass
class Player:
    """A peer, as the rule sees it."""

    peer: Contact
    utility: float
    strategy: str
    links: list[Contact]


@dataclass
class Slacer:
    rules: Rules
    rng: Random
    mutate_strategy: Callable[[str], str]
    random_peer: Callable[[], Contact | None]

    def compare(self, i: Player, j: Player) -> bool:
        """Let i copy j, if j does at least as well. Returns whether it did."""
        if not self.rules.imitate:
            self.move(i, j)
        elif at_most(i.utility, j.utility):
            i.strategy = j.strategy
            self.move(i, j)
        else:
            return False
        self.mutate(i)
        return True

    def move(self, i: Player, j: Player) -> None:
        self.drop_links(i)
        for peer in (*j.links, j.peer):
            self.add_link(i, peer)

    def mutate(self, i: Player) -> None:
        if self.rng.random() < self.rules.m:
            i.strategy = self.mutate_strategy(i.strategy)
        if self.rng.random() < self.rules.mr:
            self.drop_links(i)
            if peer := self.random_peer():
                self.add_link(i, peer)

    def drop_links(self, i: Player) -> None:
        i.links = [peer for peer in i.links if self.rng.random() >= self.rules.w]

    def add_link(self, i: Player, peer: Contact) -> None:
        if peer.id == i.peer.id or peer.id in map(_ID, i.links):
            return
        if len(i.links) >= self.rules.view_size:
            del i.links[self.rng.randrange(len(i.links))]
        i.links.append(peer)
