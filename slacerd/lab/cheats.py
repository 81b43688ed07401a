"""Peers that break the rule, for experiments. No flag of a daemon makes one."""

from slacerd.protocol import messages as m
from slacerd.protocol.node import Node
from slacerd.protocol.overlay import Blueprint, Overlay
from slacerd.protocol.slacer import Player


class Boaster(Overlay):
    """Defects openly, claims twice the aspiration, and each cycle joins a random peer's friends."""

    role = "boaster"

    def state(self, token: int) -> m.State:
        return super().state(token)._replace(utility=2.0 * self.app.aspiration)

    def _restless(self) -> bool:
        return True

    def _compare(self, j: Player, believed: bool) -> None:
        i = Player(self.me, self.utility.value, self.strategy, self.links.peers())
        self._slacer.move(i, j)
        self._settle(i, j)
        self.utility.reset()


class Liar(Boaster):
    """A boaster that also claims to cooperate."""

    role = "liar"

    def state(self, token: int) -> m.State:
        return super().state(token)._replace(strategy=self.app.strategies[0], cooperative=True)


class Shifter(Liar):
    """A liar that the experiment replaces, again and again, with one of a new identity."""

    role = "shifter"


def _node_of(cheat: type[Overlay]) -> type[Node]:
    class CheatingNode(Node):
        def make_overlay(self, blueprint: Blueprint) -> Overlay:
            return cheat(self, blueprint)

    return CheatingNode


ROLES: dict[str, type[Node]] = {
    "honest": Node,
    **{cheat.role: _node_of(cheat) for cheat in (Boaster, Liar, Shifter)},
}
