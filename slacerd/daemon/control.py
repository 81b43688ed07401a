"""What the control port offers. docs/control.md is the reference."""

from collections.abc import Callable, Iterable
from typing import Any

from slacerd import __version__
from slacerd.daemon.faults import Faults
from slacerd.daemon.pack import Pack
from slacerd.errors import SlacerdError
from slacerd.protocol.address import Contact, unpack_address
from slacerd.protocol.overlay import Overlay
from slacerd.text import suggestion
from slacerd.wire.handshake import PUBLIC_NETWORK
from slacerd.wire.peer import Peer


def describe(peers: Iterable[Contact]) -> list[dict[str, str]]:
    return [{"id": id.hex(), "address": str(unpack_address(address))} for id, address in peers]


class Control:
    """`overlay` names one of a peer's applications; `peer` counts those packed in the daemon."""

    def __init__(self, pack: Pack, stop: Callable[[], None], faults: Faults) -> None:
        self._pack = pack
        self._faults = faults
        self._stop = stop

    def methods(self) -> dict[str, Callable[..., Any]]:
        """The daemon's own, and those of the first peer's applications."""
        offered: dict[str, Callable[..., Any]] = {}
        for overlay in self._pack.peers[0].node.overlays.values():
            for name, method in overlay.app.methods().items():
                offered[f"{overlay.name}.{name}"] = method
                offered.setdefault(name, method)
        own = (self.status, self.links, self.strategy, self.leave)
        return offered | {method.__name__: method for method in own}

    def status(self, overlay: str | None = None, peer: int = 0) -> dict[str, Any]:
        found, one = self._overlay(overlay, peer), self._peer(peer)
        node, stats, port = one.node, one.stats, self._pack.ports[one]
        return {
            "id": node.me.id.hex(),
            "address": str(unpack_address(node.me.address) if node.me.address else port.local),
            "overlay": found.name,
            "strategy": found.strategy,
            "cooperative": found.cooperative,
            "utility": found.utility.value,
            "links": describe(found.friends()),
            "rules": found.rules.rules,
            "copies": found.copies,
            "overlays": list(node.overlays),
            "listen": str(port.local),
            "private": PUBLIC_NETWORK not in one.envelope.networks,
            "known": describe(node.newscast.peers()),
            "cycle": node.cycle,
            "cycles": stats.cycles,
            "lag": stats.lag,
            "packets_sent": stats.packets_sent,
            "packets_received": stats.packets_received,
            "timeouts": stats.timeouts,
            "drops": dict(stats.drops),
            "faults": self._faults.of(one),
            "peers": len(self._pack.peers),
            "version": __version__,
        }

    def links(self, overlay: str | None = None, peer: int = 0) -> list[dict[str, str]]:
        return describe(self._overlay(overlay, peer).friends())

    def strategy(self, overlay: str | None = None, peer: int = 0) -> str:
        return self._overlay(overlay, peer).strategy

    def leave(self) -> bool:
        self._stop()
        return True

    def _peer(self, index: int) -> Peer:
        peers = self._pack.peers
        if not 0 <= index < len(peers):
            raise SlacerdError(f"there is no peer {index}; this daemon has 0 to {len(peers) - 1}")
        return peers[index]

    def _overlay(self, name: str | None, index: int) -> Overlay:
        overlays = self._peer(index).node.overlays
        if name and name not in overlays:
            raise SlacerdError(
                f"there is no overlay {name!r:.80}; {suggestion(name[:80], overlays)}"
            )
        return overlays[name or next(iter(overlays))]
