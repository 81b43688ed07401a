"""What `status` and `links` say of trust: why a friend is held, and who is refused."""

from typing import Any

from slacerd.apps.journal import describe
from slacerd.protocol.address import unpack_address
from slacerd.protocol.groups import group_name
from slacerd.protocol.node import Node
from slacerd.protocol.overlay import Overlay

MAX_REFUSED = 256  # Rows in one answer.


def describe_friends(overlay: Overlay) -> list[dict[str, Any]]:
    friends = overlay.friends()
    rows = zip(friends, describe(friends), strict=True)
    return [{**row, "held": overlay.why_held(friend.id)} for friend, row in rows]


def describe_refused(overlay: Overlay) -> list[dict[str, Any]]:
    return [
        {
            "id": row.id.hex(),
            "address": str(unpack_address(row.address)) if row.address else "",
            "group": group_name(row.group),
            "reason": row.reason,
            "cycles": row.cycles,
        }
        for row in overlay.refused()[:MAX_REFUSED]
    ]


def not_serving(node: Node) -> list[str]:
    """A warning for each overlay in which the peer's strategy is not a cooperative one."""
    warnings = []
    for overlay in node.overlays.values():
        if overlay.cooperative:
            continue
        if not overlay.guard.cooperative(overlay.started_as):
            advice = "it was started so; leave out --strategy"
        elif overlay.rules.selective:
            advice = "it was stored so, and will serve again when it meets another peer"
        else:
            advice = "its rules allow that; with --rules steady it would keep serving"
        warnings.append(
            f"not serving: its strategy in {overlay.name} is {overlay.strategy}; {advice}"
        )
    return warnings
