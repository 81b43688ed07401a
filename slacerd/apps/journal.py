"""What has happened in one overlay, for programs that follow it.

- The journal knows nothing of its readers, who each hold a cursor. So one that is slow or absent
  costs nothing, and one whose connection breaks loses nothing.
- The oldest events make room, and a reader that needed them is told how many it missed.
- A reader that cannot know the present, since it is new or has missed events, is given it.
"""

import secrets
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import trio

from slacerd.errors import InputError
from slacerd.protocol.address import Contact, unpack_address
from slacerd.protocol.application import Change, Host

MAX_EVENTS = 1024
MAX_BYTES = 2 << 20  # Of payloads. So the whole journal fits in one answer.
MAX_WAIT = 3600.0

START = "start"
OWED_STATE = "s"  # Ends the cursor of a reader that stopped before the `state` of an answer.

Event = dict[str, Any]


def describe(peers: Iterable[Contact]) -> list[dict[str, str]]:
    return [{"id": id.hex(), "address": str(unpack_address(address))} for id, address in peers]


def cursors(answer: Mapping[str, Any]) -> list[str]:
    """For each event of an answer, the cursor of a reader that has seen no further."""
    run, _, count = answer["cursor"].partition("-")
    seen, mark, found = int(count), "", []
    for event in reversed(answer["events"]):
        found.append(f"{run}-{seen}{mark}")
        if event["kind"] == "state":
            mark = OWED_STATE
        else:
            seen -= 1
    return found[::-1]


class Journal:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._events: deque[Event] = deque()
        self._count = 0  # Of all that there ever were.
        self._bytes = 0
        self._run = secrets.token_hex(4)  # Tells a cursor from before a restart.
        self._readers = trio.lowlevel.ParkingLot()
        host.watch(self._changed)

    def add(self, kind: str, friend: Contact | None = None, **details: Any) -> None:
        self._events.append({"kind": kind, **(describe([friend])[0] if friend else {}), **details})
        self._count += 1
        self._bytes += len(details.get("payload", b""))
        while len(self._events) > MAX_EVENTS or self._bytes > MAX_BYTES:
            self._bytes -= len(self._events.popleft().get("payload", b""))
        self._readers.unpark_all()

    async def read(self, cursor: str | None, wait: float) -> dict[str, Any]:
        """The events after the cursor. If there are none, waits so many seconds for one."""
        if not 0 <= wait <= MAX_WAIT:
            raise InputError(f"wait must be between 0 and {MAX_WAIT:g} seconds, not {wait:g}")
        seen, informed = self._place(cursor)
        if informed and seen == self._count:
            with trio.move_on_after(wait):
                await self._readers.park()
        oldest = self._count - len(self._events)
        events = list(islice(self._events, max(seen - oldest, 0), None))
        if seen < oldest:
            events.insert(0, {"kind": "missed", "count": oldest - seen})
        if seen < oldest or not informed:
            links = describe(self._host.friends())
            events.append({"kind": "state", "strategy": self._host.strategy, "links": links})
        return {"cursor": f"{self._run}-{self._count}", "events": events}

    def _place(self, cursor: str | None) -> tuple[int, bool]:
        """How many events the reader has seen, and whether it knows the state after them."""
        if not cursor:
            return self._count, False
        run, _, seen = cursor.removesuffix(OWED_STATE).partition("-")
        well_formed = len(run) == len(self._run) and seen.isdecimal() and len(seen) < 20
        if cursor == START or (well_formed and run != self._run):
            return 0, False
        if not well_formed or int(seen) > self._count:
            raise InputError(
                f"{cursor!r:.80} is no cursor; give the one from the last answer, nil or {START!r}"
            )
        return int(seen), not cursor.endswith(OWED_STATE)

    def _changed(self, change: Change) -> None:
        if change.kind == "strategy":
            self.add("strategy", strategy=change.strategy)
        else:
            self.add(change.kind, change.friend)
