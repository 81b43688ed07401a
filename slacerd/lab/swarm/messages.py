"""The harness's end of a `pubsub` workload: it names the origins, and gathers what has arrived.

All workers run on one host, in containers too, so they share its monotonic clock.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from slacerd.lab.analysis.snapshot import Snapshot
from slacerd.lab.workload.ledger import Ledger
from slacerd.lab.workload.users import MAX_PACKED, Costs, Sighting, unpack
from slacerd.protocol.address import Contact

IDS_AT_ONCE = 2000  # So that a call stays within the RPC's bounds.


class Worker(Protocol):
    """What this uses of one."""

    @property
    def members(self) -> Mapping[Contact, str]: ...

    async def call(self, method: str, *arguments: Any) -> Any: ...


class Messages:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._told: dict[bytes, float] = {}  # Each origin's rate.
        self._cycle = 0.0
        self._sightings: list[Sighting] = []
        self._costs: list[Costs] = []

    def enrol(self, workers: Sequence[Worker]) -> None:
        roles = {peer.id: role for worker in workers for peer, role in worker.members.items()}
        self._ledger.enrol(roles, time.monotonic())
        self._told = {id: self._told.get(id, 0) for id in self._ledger.origins}

    async def instruct(self, worker: Worker) -> None:
        """Only a worker that has a new origin, or a new rate, is called."""
        rate, wait = self._ledger.rate, self._ledger.wait(self._cycle)
        ids = [peer.id for peer in worker.members if self._told.get(peer.id, rate) != rate]
        for start in range(0, len(ids), IDS_AT_ONCE):
            await worker.call("publish", b"".join(ids[start : start + IDS_AT_ONCE]), rate, wait)
        self._told.update(dict.fromkeys(ids, rate))

    async def gather(self, worker: Worker) -> None:
        while True:
            packed, costs = await worker.call("sightings")
            self._sightings += (taken := unpack(packed))
            if len(taken) < MAX_PACKED:
                break
        self._costs.append(Costs(*costs))

    def measure(self, snapshot: Snapshot, now: float, seconds: float) -> dict[str, Any]:
        """`now` is from before the gathering, and `seconds` is the length of a cycle."""
        sightings, costs = self._sightings, Costs.sum(self._costs)
        self._sightings, self._costs, self._cycle = [], [], snapshot.cycle
        return self._ledger.measure(snapshot, sightings, costs, now, seconds)
