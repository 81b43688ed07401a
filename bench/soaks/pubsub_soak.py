"""Do messages, rooms and calls keep working, and does memory stay flat, while peers come and go?

Live peers share one process, on loopback, with the default settings. Half of them stay throughout,
so that whatever leaks has time to show. In each cycle one of the others is killed without a word,
and a stranger joins. Any peer may publish. Each cycle also has a new room, and a call to a peer
that is known only by its id. The exit status is 1 if a target is missed.

Memory does grow a little for each origin that leaves, because a peer remembers its sequence for a
day, to refuse replays. apps/pubsub/retired.py bounds that.
"""

import argparse
import os
import sys
import time
from collections import deque
from random import Random

import psutil
import trio

from bench import say
from bench.rig.targets import Figure, show
from bench.soaks.churn import SLACK, trend
from bench.soaks.errands import Errands
from slacerd.apps import Cursors
from slacerd.apps.loader import blueprints
from slacerd.common.endpoint import Endpoint
from slacerd.common.system import allow_open_files
from slacerd.net.pack import open_pack
from slacerd.net.port import Port
from slacerd.protocol.address import Contact, pack_address
from slacerd.wire.credentials import Credentials
from slacerd.wire.identity import Identity

TOPIC, SIZE, PER_CYCLE = "soak", 256, 2
WARM_UP = 10  # Cycles.
GRACE = 20  # Cycles after a message, at which every peer that has stayed must have had it.


class Member:
    """A peer, and its subscriber."""

    def __init__(self, peer, contact):
        self.peer, self.contact = peer, contact
        self.app = peer.node.overlays["pubsub"].app
        self.got = set()  # The ids that are yet to be judged.
        self.calling = 0
        self._cursor = Cursors.START

    def read(self):
        while (batch := self.app.feed.read(TOPIC, self._cursor)).messages:
            self._cursor = batch.cursor
            yield from (message.id for message in batch.messages)


class Soak:
    def __init__(self, pack, cycle):
        self.members = []
        self.owed = self.missing = self.repeated = self.replaced = 0
        self._pack, self._cycle, self._rng = pack, cycle, Random(0)
        self._blueprints = blueprints({"app": ("pubsub",)}, cooperating=True)
        self._open = {}  # By a message's id, the members of its time.
        self._rounds = deque()  # The ids of each cycle.

    async def join(self):
        port, identity = Port(Endpoint("127.0.0.1", 0)), Identity(os.urandom(32))
        credentials = Credentials(identity, [], port.local.port.to_bytes(2), os.urandom)
        peer = await self._pack.launch(
            port, credentials, self._blueprints, cycle=self._cycle, rng=Random()
        )
        self.members.append(Member(peer, Contact(identity.id, pack_address(*port.local))))
        self._call_seed(self.members[-1])

    def _call_seed(self, member):
        """As a daemon does, for as long as it knows nobody."""
        seed = self.members[0]
        if member is not seed and not member.peer.node.known():
            member.peer.node.join(seed.contact)

    async def replace_one(self):
        """A message that no friend has taken dies with its origin, so such a peer is spared."""
        passing = self.members[len(self.members) // 2 :]
        leaver = self._rng.choice([one for one in passing if not one.app.relay.outlet.untaken])
        while leaver.calling:  # Its calls would die with it.
            await trio.sleep(self._cycle / 10)
        self.members.remove(leaver)
        self._pack.kill(leaver.peer)
        self.replaced += 1
        await self.join()

    async def run_cycle(self, publishing):
        self._rounds.append(ids := [])
        for _ in range(PER_CYCLE):
            if publishing:
                ids.append(self._rng.choice(self.members).app.publish_nowait(TOPIC, bytes(SIZE)))
                self._open[ids[-1]] = set(self.members)
            await trio.sleep(self._cycle / PER_CYCLE)
        for member in self.members:
            self._call_seed(member)
            for id in member.read():
                self.repeated += id in member.got
                if id in self._open:
                    member.got.add(id)
        for id in self._rounds.popleft() if len(self._rounds) > GRACE else ():
            stayed = self._open.pop(id).intersection(self.members)
            self.owed += len(stayed)
            self.missing += sum(id not in member.got for member in stayed)
            for member in self.members:
                member.got.discard(id)


async def soak(cycles, peers, cycle):
    allow_open_files()
    process, series = psutil.Process(), {name: [] for name in SLACK}
    async with open_pack() as pack, trio.open_nursery() as nursery:
        run, errands = Soak(pack, cycle), Errands(nursery, Random(1), cycle)
        for _ in range(peers):
            await run.join()
        await trio.sleep(WARM_UP * cycle)
        cpu, began = time.process_time(), time.monotonic()
        for number in range(cycles):
            await run.replace_one()
            errands.start_some(run.members[: peers // 2], run.members)
            await run.run_cycle(publishing=True)
            series["rss_kb"].append(process.memory_info().rss // 1000)
            series["descriptors"].append(process.num_fds())
            if number % 30 == 0:
                levels = ", ".join(f"{name} {values[-1]}" for name, values in series.items())
                say(f"cycle {number}: {run.missing} of {run.owed} missing, {levels}")
        busy = (time.process_time() - cpu) / (time.monotonic() - began)
        for _ in range(GRACE):
            await run.run_cycle(publishing=False)
        nursery.cancel_scope.cancel()
    figures = [
        Figure("deliveries owed", run.owed, at_least=1),
        Figure("deliveries missing", run.missing, at_most=0),
        Figure("deliveries repeated", run.repeated, at_most=0),
        *errands.figures(),
        Figure("peers replaced", run.replaced),
        Figure("share of a core", busy),
    ]
    for name, values in series.items():
        found = trend(values, *SLACK[name])
        say(f"{name} by quarter: {found['quarters']}")
        figures.append(Figure(f"{name} rising", int(not found["flat"]), at_most=0))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="Default: 30.")
    parser.add_argument("--peers", type=int, default=100, help="Default: 100.")
    given = parser.parse_args()
    if not (0.5 <= given.minutes <= 1440 and 10 <= given.peers <= 1000):
        parser.error("give 0.5 to 1,440 --minutes, and 10 to 1,000 --peers")
    if given.minutes < 30:
        say("memory will rise: so short a run does not outlast the peers' windows")
    sys.exit(1 if show([trio.run(soak, round(30 * given.minutes), given.peers, 2.0)]) else 0)
