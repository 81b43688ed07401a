"""Fetching one file.

- One holder is used at a time, with a few blocks on their way, and the file grows only at its end.
  So what is on disk can be resumed from any holder.
- A hit is hearsay, so its size is only a hint. The file ends where its hash is right, or where the
  holder itself ends it, with a block that is short or empty.
- A holder is blamed only for what it sent itself: an oversized block, or all of a wrong file.
- A wrong result takes back only what that holder added. The bytes from before may be good, so they
  stay, and the holder fills a spare copy from the start. Only a verified file replaces them.
"""

from dataclasses import dataclass, field

import trio

from slacerd.apps.share import messages as m
from slacerd.apps.share.exchange import Exchange, Hit
from slacerd.apps.share.partial import Download, Partial
from slacerd.protocol.address import Contact

WINDOW = 4  # Blocks on their way. Two transfers from one holder still fit its queue.
RETRY = 1.0  # Seconds of silence before asking again. It doubles each time.
QUICK_RETRY = 0.15  # The same, once for a block that later ones have overtaken.
MAX_SILENCES = 3  # In a row, before the holder is given up.
MAX_BUSY = 20  # Cycles in a row for which a holder may have no budget.

_NO_END = m.MAX_SIZE // m.BLOCK


class Lost(Exception):
    """The holder will not or cannot go on."""


class TooLarge(Exception):
    """The holder's file goes on beyond the largest that may be fetched."""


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
    def __init__(
        self,
        exchange: Exchange,
        download: Download,
        renewal: trio.lowlevel.ParkingLot,
        largest: int,
    ) -> None:
        """`renewal` wakes those parked in it when the budget is renewed."""
        self.download = download
        self.partial = download.main  # The copy that is growing.
        self.file: m.File | None = None
        self.holder = b""  # The id of the one that is being asked.
        self.fetched = 0  # Bytes, less those that were resumed or taken back.
        self.sender: Contact | None = None  # Of the latest block, at the address that it used.
        self.largest = largest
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
        self.sender = peer
        return True

    async def complete(self, hit: Hit) -> Partial:
        """Returns the copy that this holder made whole. Raises Lost, TooLarge or Corrupt."""
        self.file, self.holder = hit.file, hit.holder.id
        main, spare = self.download.main, self.download.spare
        for copy in sorted((main, spare), key=lambda copy: -copy.size):
            if await self._finish(copy, hit):
                return copy
        # The fault may lie in what both copies held before, so this holder gets a clean start.
        await self.download.run(spare.cut, 0)
        await self._finish(spare, hit)
        return spare

    async def _finish(self, copy: Partial, hit: Hit) -> bool:
        """Returns False if the result is wrong, but began with bytes from somebody else."""
        await self.download.run(copy.cut, copy.size)
        kept, fetched = copy.size, self.fetched
        self.partial, self._session = copy, _Session(hit)
        try:
            if await self._pull(self._session):
                return True
            if not kept:
                raise Corrupt
        except (Corrupt, TooLarge):
            await self._undo(kept, fetched)
            raise
        finally:
            self._session = None
        await self._undo(kept, fetched)
        return False

    async def _undo(self, size: int, fetched: int) -> None:
        await self.download.run(self.partial.cut, size)
        self.fetched = fetched

    async def _pull(self, session: _Session) -> bool:
        """Fetch to the end of the holder's file. Returns whether the hash is then right."""
        copy, claimed, run = self.partial, session.hit.file.size, self.download.run
        silences = busy = 0
        repeated = -1
        if copy.size == claimed and await run(copy.is_whole):
            return True
        while True:
            first = copy.size // m.BLOCK
            # Nothing is asked for beyond the claimed size, until that has proved too small.
            end = min(first + WINDOW, -(-claimed // m.BLOCK) if copy.size < claimed else _NO_END)
            if (data := session.arrived.pop(first, None)) is not None:
                if len(data) > m.BLOCK:
                    raise Corrupt
                if data and copy.size + len(data) > self.largest:
                    raise TooLarge
                await run(copy.append, data)
                self.fetched += len(data)
                silences = busy = 0
                if len(data) < m.BLOCK:
                    return await run(copy.is_whole)
                if copy.size == claimed and await run(copy.is_whole):
                    return True
            elif session.trouble == m.BUSY and busy < MAX_BUSY:
                await self._renewal.park()
                session.trouble, busy = None, busy + 1
            elif session.trouble is not None or silences == MAX_SILENCES:
                raise Lost
            elif not self._ask(session, range(first, end)):
                await self._renewal.park()
            elif len(session.arrived) >= WINDOW // 2 and repeated != first:
                if not await _wait(session, QUICK_RETRY):  # Most likely the request was lost.
                    session.asked.discard(repeated := first)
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
