"""Experiments on the event engine."""

import dataclasses
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

import trio

from slacerd.errors import InputError
from slacerd.lab.analysis.snapshot import PeerRecord, Snapshot
from slacerd.lab.experiment.plan import Plan
from slacerd.lab.experiment.world import ACQUAINTANCES, NETWORK_EVENTS, PEER_EVENTS, World
from slacerd.lab.sim.network import Machine, Network
from slacerd.lab.sim.settings import EventEngine
from slacerd.log import log_failure
from slacerd.protocol.overlay import Blueprint

SLICE = 200  # Peer-cycles, or new peers, between chances for Ctrl-C.
MAX_PEERS = 100_000  # Several gigabytes, and minutes for each cycle.


def look(network: Network, overlay: str) -> Snapshot:
    """What every peer really does, at this very moment."""
    records = []
    for machine in network.machines.values():
        if one := machine.node.overlays.get(overlay):
            links = [id.hex() for id in one.links.held]
            id, utility = one.me.id.hex(), one.utility.value
            records.append(PeerRecord(id, one.strategy, one.cooperative, links, utility, one.role))
    return Snapshot.from_peers(overlay, network.now, records)


def introduce(network: Network, newcomers: Sequence[Machine], known: Sequence[Machine]) -> None:
    for machine in newcomers:
        chosen = network.rng.sample(known, min(ACQUAINTANCES, len(known)))
        machine.node.newscast.sample = [other.contact for other in chosen if other is not machine]
        machine.side = chosen[0].side


class EventWorld(World):
    name = "the event engine"
    can = PEER_EVENTS | NETWORK_EVENTS | {"cheats"}

    def __init__(self, plan: Plan, conditions: EventEngine) -> None:
        if plan.peak > MAX_PEERS:
            raise InputError(
                f"the event engine holds {MAX_PEERS:,} peers, not {plan.peak:,}; use --engine cycle"
            )
        self.network = Network(plan.experiment.seed, conditions)
        self.network.failed = log_failure
        self._plan = plan
        self._conditions = conditions

    def describe(self) -> Mapping[str, Any]:
        return {"engine": "event", **dataclasses.asdict(self._conditions)}

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        for role, count in self._plan.census.items():
            await self._boot(count, self._plan.founders(role), role)
        introduce(self.network, self._all(), self._all())
        yield

    async def snapshot(self, cycle: int) -> Snapshot:
        network = self.network
        while network.now < cycle:
            network.run(min(cycle, network.now + SLICE / len(network.machines)))
            await trio.lowlevel.checkpoint()
        return look(network, self._plan.overlay)

    async def add(self, count: int, role: str) -> None:
        known = self._all()
        introduce(self.network, await self._boot(count, self._plan.defectors(), role), known)

    async def kill(self, count: int, role: str) -> None:
        candidates = [machine for machine in self._all() if machine.role == role]
        for machine in self.network.rng.sample(candidates, count):
            self.network.kill(machine)

    async def reset(self, share: float) -> None:
        for machine in self._some(share):
            machine.node.defect()

    async def cut(self, share: float) -> None:
        for machine in self._some(share):
            machine.node.leave()

    async def partition(self, share: float) -> None:
        for machine in self._some(share):
            machine.side = 1

    async def heal(self) -> None:
        for machine in self._all():
            machine.side = 0

    async def set_loss(self, share: float) -> None:
        self.network.loss = 1 - (1 - self._conditions.loss) * (1 - share)

    async def set_delay(self, cycles: float) -> None:
        self.network.delay = self._conditions.delay + cycles

    async def _boot(self, count: int, blueprints: Sequence[Blueprint], role: str) -> list[Machine]:
        machines = []
        for number in range(1, count + 1):
            machines.append(self.network.add(blueprints, role))
            if number % SLICE == 0:
                await trio.lowlevel.checkpoint()
        return machines

    def _all(self) -> list[Machine]:
        return list(self.network.machines.values())

    def _some(self, share: float) -> list[Machine]:
        return self.network.rng.sample(self._all(), round(share * len(self.network.machines)))
