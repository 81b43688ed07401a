"""What the peers of pubsub_soak.py do besides broadcasting: rooms, searches and calls."""

import os

import trio

from bench import say
from bench.rig.targets import Figure
from slacerd.apps import Cursors
from slacerd.apps.loader import blueprints
from slacerd.errors import SlacerdError
from slacerd.net.calls import CallServer, call
from slacerd.net.streams import TrioListener
from slacerd.protocol.address import Contact

ROOM_SIZE, ROOM_LIFE = 4, 15  # Members, and cycles. Its message is published a third of the way in.
TOPIC, CALL_SIZE = "edits", 20_000


async def echo(caller, payload):
    return payload


class Errands:
    def __init__(self, nursery, rng, cycle):
        self.calls = self.failed_calls = self.room_deliveries = self.room_missing = 0
        self._nursery, self._rng, self._cycle = nursery, rng, cycle
        self._serving = set()
        self._rooms = 0

    def start_some(self, staying, everyone):
        """A few of those that stay meet in a new room, and anybody calls one of them."""
        self._nursery.start_soon(
            self._meet, self._rng.sample(staying, min(ROOM_SIZE, len(staying)))
        )
        called = self._rng.choice(staying)
        caller = self._rng.choice([one for one in everyone if one is not called])
        if called not in self._serving:
            self._serving.add(called)
            listener = TrioListener(called.peer, "echo", lambda id: True)
            self._nursery.start_soon(CallServer(listener, echo).run)
        if caller.peer.node.known():
            self._nursery.start_soon(self._call, caller, called.contact.id)

    async def _call(self, caller, id):
        """Only the id is given, so a caller that has not met that peer must search for it."""
        payload, caller.calling = os.urandom(CALL_SIZE), caller.calling + 1
        try:
            reply = await call(caller.peer, Contact(id, b""), "echo", payload)
            self.failed_calls += reply != payload
        except SlacerdError as error:
            self.failed_calls += 1
            say(f"a call failed: {error}")
        self.calls, caller.calling = self.calls + 1, caller.calling - 1

    async def _meet(self, members):
        self._rooms += 1
        (plan,) = blueprints({"app": (f"pubsub:room-{self._rooms}",)}, cooperating=True)
        rooms = [one.peer.node.open_room(plan) for one in members]
        await trio.sleep(ROOM_LIFE * self._cycle / 3)
        id = rooms[0].app.publish_nowait(TOPIC, b"an edit")
        await trio.sleep(ROOM_LIFE * self._cycle * 2 / 3)
        for one, room in zip(members, rooms, strict=True):
            got = [message.id for message in room.app.feed.read(TOPIC, Cursors.START).messages]
            self.room_deliveries += 1
            self.room_missing += got != [id]
            one.peer.node.close_room(room)

    def figures(self):
        return [
            Figure("calls", self.calls, at_least=1),
            Figure("calls failed", self.failed_calls, at_most=0),
            Figure("deliveries owed in rooms", self.room_deliveries, at_least=1),
            Figure("of those, missing or repeated", self.room_missing, at_most=0),
        ]
