"""`share` in a daemon: the exchange, joined to a folder and to the control RPC."""

import re
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, closing, suppress
from pathlib import Path
from typing import Any

import trio
from trio.to_thread import run_sync

from slacerd.apps.settings import BUDGET
from slacerd.apps.share import messages as m
from slacerd.apps.share.catalogue import Catalogue
from slacerd.apps.share.exchange import Exchange, Hit
from slacerd.apps.share.folder import MAX_OFFERED, Folder, plain_name
from slacerd.apps.share.transfer import Corrupt, Lost, Transfer
from slacerd.errors import InputError, SlacerdError
from slacerd.log import log
from slacerd.protocol.address import Contact
from slacerd.protocol.application import Host
from slacerd.settings import flag

MAX_UNREAD = 64  # Blocks that wait for the disk.
MAX_HITS = 1024  # For one search.
MAX_TRANSFERS = 8
MAX_SEARCHES = 3  # For one file, in a row, that bring no more of it.
MAX_LONELY = 2  # Cycles that a search waits for a first friend.
PAGE = 2000  # Files in one answer of `list`.

SECRETS = ("data_dir", "network_key_file", "control_token_file")

# Seconds.
WAIT, MAX_WAIT = 2.0, 60.0
RESCAN = 2.0  # Or twenty times as long as a scan takes.


class Friendless(SlacerdError):
    """There is nobody to ask."""


class Share(Exchange):
    default_budget = BUDGET

    def __init__(self, host: Host, settings: Mapping[str, Any]) -> None:
        super().__init__(host, settings)
        if self.settings.share_folder is None:
            raise InputError("--app share has nothing to offer; add --share-folder DIR")
        self._folder = Folder(self.settings.share_folder)
        for name in SECRETS:
            if isinstance(path := settings.get(name), Path) and self._folder.exposes(path):
                raise InputError(f"--share-folder would offer {flag(name)} to all; move it out")
        self._catalogue = Catalogue()
        self._scanning = trio.Lock()
        self._renewal = trio.lowlevel.ParkingLot()
        self._to_read, self._unread = trio.open_memory_channel[tuple[Contact, m.Want]](MAX_UNREAD)
        self._getting: dict[bytes, trio.Event] = {}
        self._transfers: dict[bytes, Transfer] = {}

    def methods(self) -> Mapping[str, Callable[..., Any]]:
        return {
            "list": self._list,
            "search": self._search,
            "get": self._get,
            "transfers": self._progress,
        }

    # Offering.

    async def serve(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_scanning)
            async for peer, want in self._unread:
                entry = self._catalogue.by_digest.get(want.digest)
                data = await run_sync(self._folder.read, entry, want.block) if entry else None
                if data is None:
                    self.tell(peer, m.Sorry(want.digest, want.block, m.GONE))
                else:
                    self.tell(peer, m.Block(want.digest, want.block, data))

    def look_up(self, query: m.Query) -> Sequence[m.File]:
        return self._catalogue.look_up(query)

    def send_block(self, peer: Contact, want: m.Want) -> None:
        try:
            self._to_read.send_nowait((peer, want))
        except trio.WouldBlock:
            self.tell(peer, m.Sorry(want.digest, want.block, m.BUSY))

    def on_cycle(self) -> None:
        super().on_cycle()
        self._renewal.unpark_all()

    async def _keep_scanning(self) -> None:
        while True:
            began = trio.current_time()
            if await self._scan():
                await trio.sleep(max(RESCAN, min(20 * (trio.current_time() - began), 60)))

    async def _scan(self) -> bool:
        async with self._scanning:
            earlier = self._catalogue
            self._catalogue, complete = await run_sync(
                self._folder.scan, earlier, abandon_on_cancel=True
            )
        if len(earlier.entries) < len(self._catalogue.entries) == MAX_OFFERED:
            log.warning("the folder may hold more files than are offered", most=MAX_OFFERED)
        return complete

    async def _list(self, skip: int = 0) -> list[dict[str, Any]]:
        if skip <= 0:
            with trio.move_on_after(WAIT):  # A large file may take minutes to hash.
                await self._scan()
        return [_describe(entry.file) for entry in self._catalogue.entries[max(skip, 0) :][:PAGE]]

    # Searching.

    async def _search(
        self, words: str, hops: int | None = None, wait: float = WAIT
    ) -> list[dict[str, Any]]:
        query = _digest(words) or words.strip()
        if not query or not m.is_query(query):
            raise InputError(f"a search needs words, of at most {m.MAX_WORDS} characters")
        found = {(hit.file, hit.holder.id) async for hit in self._hits(query, hops, wait)}
        holders = Counter(file for file, _ in found)
        ranked = sorted(holders, key=lambda file: (-holders[file], file.name, file))
        return [_describe(file) | {"holders": holders[file]} for file in ranked]

    async def _hits(
        self, query: m.Query, hops: int | None, wait: float
    ) -> AsyncGenerator[Hit, None]:
        """Those that arrive within the wait, however long the caller takes over each."""
        most = self.settings.share_hops
        if hops is not None and not 1 <= hops <= most:
            raise InputError(f"hops must be between 1 and this peer's --share-hops, {most}")
        if not 0 < wait <= MAX_WAIT:
            raise InputError(f"wait must be above 0 and at most {MAX_WAIT:g} seconds")
        arriving, arrived = trio.open_memory_channel[Hit](MAX_HITS)

        def found(hit: Hit) -> None:
            with suppress(trio.WouldBlock, trio.BrokenResourceError):
                arriving.send_nowait(hit)

        cycles = 0
        while not self.search(query, hops or most, True, found):
            if cycles >= MAX_LONELY and not self.host.friends():
                raise Friendless("this peer has no friends in `share` now; wait, or check --join")
            await self._renewal.park()
            cycles += 1
        deadline = trio.current_time() + wait
        with arrived:
            for _ in range(MAX_HITS):
                try:
                    hit = arrived.receive_nowait()
                except trio.WouldBlock:
                    with trio.move_on_at(deadline) as waiting:
                        hit = await arrived.receive()
                    if waiting.cancelled_caught:
                        return
                yield hit

    # Fetching.

    def take_block(self, peer: Contact, answer: m.Block | m.Sorry) -> bool:
        transfer = self._transfers.get(answer.digest)
        return transfer is not None and transfer.take(peer, answer)

    def _progress(self) -> list[dict[str, Any]]:
        return [
            _describe(transfer.file) | {"received": transfer.partial.size}
            for transfer in self._transfers.values()
            if transfer.file
        ]

    async def _get(self, hash: str, name: str | None = None, wait: float = WAIT) -> dict[str, Any]:
        digest = _digest(hash)
        if digest is None:
            raise InputError(f"{hash!r:.80} is no SHA-256; copy one from `slacerd share search`")
        if name is not None and (not name or plain_name(name) != name):
            raise InputError(f"{name!r:.80} is no plain file name; give one without a directory")
        while digest in self._getting:
            await self._getting[digest].wait()
        if len(self._getting) >= MAX_TRANSFERS:
            raise SlacerdError(f"{MAX_TRANSFERS} files are being fetched; wait for one to end")
        self._getting[digest] = trio.Event()
        try:
            return await self._find_here(digest) or await self._fetch(digest, name, wait)
        except BlockingIOError:
            raise SlacerdError("another peer is fetching that file into this folder") from None
        except OSError as error:
            raise SlacerdError(
                f"cannot write to {self._folder.path}: {error.strerror}; mend that, and try again"
            ) from None
        finally:
            self._transfers.pop(digest, None)
            self._getting.pop(digest).set()

    async def _find_here(self, digest: bytes) -> dict[str, Any] | None:
        with trio.move_on_after(WAIT):
            await self._scan()
        entry = self._catalogue.by_digest.get(digest)
        if entry is None or await run_sync(self._folder.read, entry, 0) is None:
            return None
        path = self._folder.path.joinpath(*entry.path)
        return _describe(entry.file) | {"path": str(path), "fetched": 0}

    async def _fetch(self, digest: bytes, name: str | None, wait: float) -> dict[str, Any]:
        with closing(await run_sync(self._folder.partial, digest)) as partial:
            transfer = self._transfers[digest] = Transfer(self, partial, self._renewal)
            file = await self._complete(transfer, digest, wait)
            name = await run_sync(partial.place, name or plain_name(file.name) or digest.hex())
        done = {"path": str(self._folder.path / name), "fetched": transfer.fetched}
        return _describe(file._replace(name=name)) | done

    async def _complete(self, transfer: Transfer, digest: bytes, wait: float) -> m.File:
        """Try each holder that a search finds, and search again for as long as that helps."""
        searches, most, why = 0, transfer.partial.size, None
        while searches < MAX_SEARCHES:
            try:
                async with aclosing(self._hits(digest, None, wait)) as hits:
                    async for hit in hits:
                        if hit.file.digest != digest or hit.holder.id in transfer.corrupt:
                            continue
                        if (why := await self._try(transfer, hit)) is None:
                            return hit.file
            except Friendless:
                if why is None:
                    raise
                break  # The last friend was the holder, and what it did is the cause.
            searches = 0 if transfer.partial.size > most else searches + 1
            most = max(most, transfer.partial.size)
        raise SlacerdError(
            why or "no peer within reach has that file; check the hash, or try later"
        )

    async def _try(self, transfer: Transfer, hit: Hit) -> str | None:
        """Returns why this holder did not complete the file, or None if it did."""
        size, room = hit.file.size, await run_sync(transfer.partial.room)
        if size > self.settings.share_max_size << 20:
            return f"the file has {size:,} bytes; raise the daemon's --share-max-size"
        if size > room:
            return f"the file has {size:,} bytes and the disk has room for {room:,}; free some"
        try:
            await transfer.complete(hit)
        except Lost:
            return "the file's holders stopped sending it; try later, and it resumes"
        except Corrupt:
            transfer.corrupt.add(hit.holder.id)
            self.host.credit(None, hit.holder, True)
            log.warning("corrupt copy refused", hash=hit.file.digest, holder=hit.holder.id)
            return "a corrupt copy was refused, and no other was found; try later"
        return None


def _digest(text: str) -> bytes | None:
    return bytes.fromhex(text) if re.fullmatch(r"[0-9a-fA-F]{64}", text) else None


def _describe(file: m.File) -> dict[str, Any]:
    return {"hash": file.digest.hex(), "size": file.size, "name": file.name}
