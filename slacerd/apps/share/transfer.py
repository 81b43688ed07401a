"""Fetching one file.

- One holder is used at a time, with a few blocks on their way, and the file grows only at its end.
  So what is on disk can be resumed from any holder.
- The content hash decides. A holder is blamed for a corrupt copy only if it sent all of it.
"""

from dataclasses import dataclass, field

import trio
from trio.to_thread import run_sync

from slacerd.apps.share import messages as m
from slacerd.apps.share.exchange import Exchange, Hit
from slacerd.apps.share.folder import Partial
from slacerd.protocol.address import Contact

WINDOW = 4  # Blocks on their way. Two transfers from one holder still fit its queue.
RETRY = 1.0  # Seconds of silence before asking again. It doubles each time.
MAX_SILENCES = 3  # In a row, before the holder is given up.
MAX_BUSY = 20  # Cycles in a row for which a holder may have no budget.


class Lost(Exception):
    """The holder will not or cannot go on."""


class Corrupt(Exception):
    """The holder sent something other than the file."""


@dataclass
class _Session:
    """The blocks that have been asked of one holder, and are not yet on disk."""

    hit: Hit
    asked: set[int] = field(default_factory=set)
    arrived: dict[int, bytes] = field(default_factory=dict)
    trouble: bytes | None = None
    news: trio.Event = field(default_factory=trio.Event)


class Transfer:
    def __init__(self, exchange: Exchange, partial: Partial, renewal: trio.lowlevel.ParkingLot):
        """`renewal` wakes those parked in it when the budget is renewed."""
        self.partial = partial
        self.file: m.File | None = None
        self.fetched = 0  # Bytes since the last fresh start, so not those that were resumed.
        self.corrupt: set[bytes] = set()  # The ids of holders not to try again.
        self._exchange = exchange
        self._renewal = renewal
        self._session: _Session | None = None

    def take(self, peer: Contact, answer: m.Block | m.Sorry) -> bool:
        session = self._session
        if not session or peer.id != session.hit.holder.id or answer.block not in session.asked:
            return False
        session.asked.remove(answer.block)
        session.news.set()
        if isinstance(answer, m.Sorry):
            session.trouble = answer.why
            return False
        session.arrived[answer.block] = answer.data
        return True

    async def complete(self, hit: Hit) -> None:
        """Make the partial file whole from this holder. Raises Lost or Corrupt."""
        self.file = hit.file
        await run_sync(self.partial.cut, hit.file.size)
        while True:
            kept = self.partial.size
            self._session = _Session(hit)
            try:
                await self._pull(self._session)
            finally:
                self._session = None
            if await run_sync(self.partial.is_whole):
                return
            await run_sync(self.partial.cut, 0)
            self.fetched = 0
            if not kept:
                raise Corrupt

    async def _pull(self, session: _Session) -> None:
        size, silences, busy = session.hit.file.size, 0, 0
        while self.partial.size < size:
            first = self.partial.size // m.BLOCK
            if (data := session.arrived.pop(first, None)) is not None:
                if len(data) != min(m.BLOCK, size - self.partial.size):
                    raise Corrupt
                await run_sync(self.partial.append, data)
                self.fetched += len(data)
                silences = busy = 0
            elif session.trouble == m.BUSY and busy < MAX_BUSY:
                await self._renewal.park()
                session.trouble, busy = None, busy + 1
            elif session.trouble is not None or silences == MAX_SILENCES:
                raise Lost
            elif not self._ask(session, range(first, min(first + WINDOW, -(-size // m.BLOCK)))):
                await self._renewal.park()
            elif not await _wait(session, RETRY * 2**silences):
                session.asked.clear()
                silences += 1

    def _ask(self, session: _Session, blocks: range) -> bool:
        """Returns whether any block is on its way, as none may be once the budget is spent."""
        for block in blocks:
            missing = block not in session.asked and block not in session.arrived
            if missing and self._exchange.want(session.hit, block):
                session.asked.add(block)
        return bool(session.asked)


async def _wait(session: _Session, seconds: float) -> bool:
    session.news = trio.Event()
    with trio.move_on_after(seconds):
        await session.news.wait()
    return session.news.is_set()
