"""The part of a snapshot that the page draws, as gzipped JSON.

No Python loop here visits more than the peers that are drawn, whatever the snapshot's size.
"""

import gzip
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from slacerd.lab.analysis.graph import Graph, Indices
from slacerd.lab.analysis.snapshot import HONEST, Snapshot

MAX_PEERS = 2_000  # At more than this a dot on a phone is under three pixels wide.
MAX_LINKS = 30_000


def encode_frame(snapshot: Snapshot) -> bytes:
    graph = snapshot.graph
    drawn = _sample(graph)
    shown = graph.among(drawn)
    sources, targets = shown.sources, shown.targets
    links = np.column_stack((sources, targets))[sources < targets]
    stride = max(1, math.ceil(len(links) / MAX_LINKS))

    peers: list[int] = drawn.tolist()
    kinds: dict[tuple[str, bool, str], int] = {}
    kind = [kinds.setdefault(_kind(snapshot, peer), len(kinds)) for peer in peers]
    utility = np.full(len(peers), np.nan) if snapshot.utility is None else snapshot.utility[drawn]
    frame = {
        "cycle": snapshot.cycle,
        "peers": len(snapshot),
        "ids": [snapshot.ids[peer] for peer in peers],
        "kinds": [{"strategy": s, "cooperative": c, "role": role} for s, c, role in kinds],
        "kind": kind,
        "utility": [round(u, 6) if math.isfinite(u) else None for u in utility.tolist()],
        "degree": graph.degrees[drawn].tolist(),
        "links": links[::stride].ravel().tolist(),
        "thinned": stride > 1,
    }
    if trace := snapshot.extra.get("trace"):
        frame["trace"] = _drawn_part(trace, peers)
    return gzip.compress(json.dumps(frame, separators=(",", ":")).encode(), 1, mtime=0)


def _drawn_part(trace: Mapping[str, Any], peers: Sequence[int]) -> dict[str, Any]:
    """A message's trace, with the peers numbered as they are drawn."""
    number = {peer: place for place, peer in enumerate(peers)}
    return {
        "origin": number.get(trace["origin"]),
        "delays": [trace["delays"][peer] for peer in peers],
        "senders": [number.get(trace["senders"][peer]) for peer in peers],
    }


def _kind(snapshot: Snapshot, peer: int) -> tuple[str, bool, str]:
    role = HONEST if snapshot.role is None else snapshot.role[peer]
    cooperative = bool(snapshot.cooperative[peer])
    return snapshot.strategies[peer], cooperative, "" if role == HONEST else role


def _sample(graph: Graph) -> Indices:
    """Every peer, or else random peers with all their neighbours, until the picture is full.

    Peers picked one by one from a large swarm would have no links between them. The picks are
    the same from one snapshot to the next, so a peer that is being watched tends to stay.
    """
    count = len(graph)
    if count <= MAX_PEERS:
        return np.arange(count)
    drawn: dict[int, None] = {}
    for peer in np.random.default_rng(0).choice(count, MAX_PEERS, replace=False).tolist():
        neighbours = graph.targets[graph.offsets[peer] : graph.offsets[peer + 1]]
        drawn.update(dict.fromkeys([peer, *neighbours[:MAX_PEERS].tolist()]))
        if len(drawn) >= MAX_PEERS:
            break
    return np.sort(list(drawn)[:MAX_PEERS])
