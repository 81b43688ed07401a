"""What a run has looked like so far, in bounded memory.

Each snapshot becomes a moment: its measures, the swarm's health and a frame to draw. When there are
too many, the one that says least goes, so a long run keeps its first moment, its latest ones and
its sudden changes, and thins out the calm between. One thread may add while another reads.
"""

import math
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slacerd.lab.analysis.measures import Measures
from slacerd.lab.analysis.snapshot import Snapshot
from slacerd.lab.dashboard.frame import encode_frame

FORMAT = 1
MAX_MOMENTS = 500
MAX_FRAME_BYTES = 48 * 2**20
MAX_EVENTS = 200
MAX_LABEL = 80
RECENT = 0.2  # The share of the moments, at the latest end, that is never thinned.

HEALTH = ("asked", "answered", "spread", "lag", "drops", "hostile_samples")
MESSAGES = ("delivery", "bodies_per_delivery", "bytes_per_delivery", "delay_median", "delay_p99")


@dataclass(frozen=True)
class Moment:
    serial: int  # Counts from 1. Cycles will not do as names: nothing says that they differ.
    cycle: float
    measures: Measures
    health: Mapping[str, float]
    frame: bytes
    eventful: bool

    def figures(self) -> dict[str, Any]:
        return {"serial": self.serial, "cycle": self.cycle, **self.measures, **self.health}


class History:
    def __init__(self, settings: Mapping[str, object]) -> None:
        self.settings = {name: as_text(value) for name, value in settings.items()}
        self.run = secrets.token_hex(8)  # By this a page knows that the collector began again.
        self.overlay = ""
        self.moments: tuple[Moment, ...] = ()
        self.events: tuple[dict[str, Any], ...] = ()
        self._added = time.monotonic()
        self._interval = 0.0

    def add(self, snapshot: Snapshot, measures: Measures) -> None:
        extra = snapshot.extra
        labels = extra["events"] if isinstance(extra.get("events"), list | tuple) else ()
        events = ({"cycle": snapshot.cycle, "label": str(label)[:MAX_LABEL]} for label in labels)
        moment = Moment(
            serial=self.moments[-1].serial + 1 if self.moments else 1,
            cycle=snapshot.cycle,
            measures=measures.copy(),
            health={key: extra[key] for key in HEALTH + MESSAGES if _is_number(extra.get(key))},
            frame=encode_frame(snapshot),
            eventful=bool(labels),
        )
        self.overlay = snapshot.overlay
        self.events = (*self.events, *events)[-MAX_EVENTS:]
        self.moments = thin((*self.moments, moment), MAX_MOMENTS, MAX_FRAME_BYTES, RECENT)
        self._interval = self.age
        self._added = time.monotonic()

    @property
    def age(self) -> float:
        """Seconds since the last snapshot, or since the start."""
        return time.monotonic() - self._added

    def document(self, after: int = 0) -> dict[str, Any]:
        """What the page needs, given that it has the moments up to the serial `after`."""
        moments = self.moments
        return {
            "format": FORMAT,
            "run": self.run,
            "overlay": self.overlay,
            "settings": self.settings,
            "events": self.events,
            "kept": [moment.serial for moment in moments],
            "moments": [moment.figures() for moment in moments if moment.serial > after],
            "age": round(self.age, 1),
            "interval": round(self._interval, 1),
        }


def thin(moments: Sequence[Moment], count: int, size: int, recent: float) -> tuple[Moment, ...]:
    """At most `count` of the moments, with `size` bytes of frames; always the first and last."""
    kept = list(moments)
    excess = sum(len(moment.frame) for moment in kept) - size
    while len(kept) > 2 and (len(kept) > count or excess > 0):
        candidates = kept[: max(3, len(kept) - int(recent * len(kept)))]
        excess -= len(kept.pop(_dullest(candidates)).frame)
    return tuple(kept)


def _dullest(moments: Sequence[Moment]) -> int:
    """The inner moment whose loss leaves the shortest gap and hides the least change."""
    serial = np.array([moment.serial for moment in moments])
    shares = np.array([(m.measures["cooperation"], m.measures["ccp"]) for m in moments])
    steps = np.abs(np.diff(shares, axis=0)).max(axis=1)
    # A gap of twice the mean counts as much as a change of five points, which is above the noise.
    gaps = 0.025 * len(moments) * (serial[2:] - serial[:-2]) / (serial[-1] - serial[0])
    eventful = np.array([moment.eventful for moment in moments[1:-1]])
    return 1 + int(np.argmin(gaps + steps[1:] + steps[:-1] + 0.5 * eventful))


def as_text(value: object) -> str:
    """A setting or a result as a person reads it."""
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if type(value) in (list, tuple):
        assert isinstance(value, Sequence)
        return ", ".join(map(as_text, value)) or "none"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {as_text(part)}" for name, part in value.items()) or "none"
    return str(value)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < math.inf
