"""Peers that break the rule, for experiments. No flag of a daemon makes one."""

from slacerd.lab.cheats import alone, gang
from slacerd.lab.cheats.alone import Cheat, CheatingNode
from slacerd.protocol.node import Node


def _node_of(base: type[CheatingNode], cheat: type[Cheat]) -> type[Node]:
    return type(f"{cheat.__name__}Node", (base,), {"cheat": cheat})


# These share what they know through memory, so only the event engine has them.
GANG_ROLES = {member.role: _node_of(gang.GangNode, member) for member in gang.MEMBERS}

ROLES: dict[str, type[Node]] = {
    "honest": Node,
    **{cheat.role: _node_of(CheatingNode, cheat) for cheat in alone.CHEATS},
    **GANG_ROLES,
}
