"""`share` with real folders, among friends that lie or ask too much, and on a disk that hangs."""

import hashlib
import io
import os
import threading
from collections import Counter
from random import Random

import msgpack
import pytest
import trio
import trio.testing

from slacerd.apps import PathState
from slacerd.apps.loader import blueprints
from slacerd.apps.share import messages as m
from slacerd.apps.share.folder import Folder
from slacerd.common import system
from slacerd.errors import SlacerdError
from slacerd.protocol.address import Contact
from tests.support import PATIENCE

CONTENT = Random(1).randbytes(5 * m.BLOCK + 5)
DIGEST = hashlib.sha256(CONTENT).digest()
PART = f".slacerd-v1-{DIGEST.hex()}.part"
WAIT = 0.02


class Peer:
    """A host whose messages arrive at once. Every other peer is its friend."""

    strategy = "share"

    def __init__(self, peers, folder):
        number = len(peers) + 1
        self.me = Contact(bytes([number]) * 32, bytes([192, 0, 2, number, 0, 1]))
        self.rng, self.folder, self.peers = Random(number), folder, peers
        self.blamed, self.told = [], []
        (plan,) = blueprints({"app": ("share",), "share_folder": folder}, cooperating=True)
        self.app = plan.app(self, plan.settings)
        peers[self.me.id] = self

    def friends(self):
        return [peer.me for peer in self.peers.values() if peer is not self]

    def ask(self, friend, payload):
        self._soon(self.peers[friend.id].app.on_request, payload)

    def tell(self, peer, payload):
        self.told.append(m.decode(payload))
        self._soon(self.peers[peer.id].app.on_note, payload)

    def in_scope(self, peer, other):
        return True

    def path(self, peer):
        return PathState()

    def listen(self, name, on_stream, allow):
        pass

    def mention(self, peer, to):
        pass

    def _soon(self, receive, payload):
        trio.lowlevel.current_trio_token().run_sync_soon(receive, self.me, payload)

    def credit(self, payoff, peer=None, refused=False):
        if refused:
            self.blamed.append(peer)

    async def call(self, method, *arguments):
        with trio.fail_after(PATIENCE):
            return await self.app.methods()[method](*arguments)

    async def get(self, hash=None):
        return await self.call("get", hash or DIGEST.hex(), None, WAIT)

    def answer(self, *holders, files):
        """From now on, answer each search by naming these holders, or itself for None."""

        def on_request(friend, payload):
            for holder in holders:
                named = holder.me if holder else (b"", b"")
                self.app.tell(friend, m.Found(m.decode(payload).id, *named, files))

        self.app.on_request = on_request


@pytest.fixture
def add(nursery, tmp_path):
    peers = {}

    async def add(files=()):
        peer = Peer(peers, tmp_path / str(len(peers)))
        for name in files:
            (peer.folder / name).write_bytes(files[name])
        nursery.start_soon(peer.app.serve)
        await peer.call("list")
        return peer

    return add


@pytest.mark.parametrize("kept", [0, 2 * m.BLOCK])
async def test_hearsay_blames_nobody_and_deletes_nothing(add, kept):
    me, liar, friend = await add({PART: CONTENT[:kept]}), await add(), await add()
    liar.answer(friend, me, files=(m.File(DIGEST, 0, "file"),))
    with pytest.raises(SlacerdError):
        await me.get()
    assert me.blamed == []
    assert [path.read_bytes() for path in me.folder.iterdir()] == [CONTENT[:kept]] * bool(kept)


@pytest.mark.parametrize("size", [0, 1, m.BLOCK, len(CONTENT) - 1, len(CONTENT) + 1, 9 * m.BLOCK])
async def test_a_false_size_harms_neither_the_holder_nor_the_fetch(add, size):
    me, liar = await add({PART: CONTENT[: 2 * m.BLOCK]}), await add()
    holder = await add({"file": CONTENT})
    liar.answer(holder, files=(m.File(DIGEST, size, "file"),))
    tell = holder.app.tell  # Only the liar's word of the file arrives.
    holder.app.tell = lambda peer, said: isinstance(said, m.Found) or tell(peer, said)
    done = await me.get()
    assert (done["size"], done["fetched"]) == (len(CONTENT), len(CONTENT) - 2 * m.BLOCK)
    assert ((me.folder / "file").read_bytes(), me.blamed) == (CONTENT, [])


async def test_a_corrupt_holder_is_blamed_and_costs_no_earlier_block(add):
    me, liar = await add({PART: CONTENT[: 2 * m.BLOCK]}), await add()
    liar.answer(None, files=(m.File(DIGEST, len(CONTENT), "file"),))

    def send_zeros(peer, payload):
        block = m.decode(payload).block
        liar.app.tell(peer, m.Block(DIGEST, block, bytes(m.BLOCK if block < 5 else 5)))

    liar.app.on_note = send_zeros
    with pytest.raises(SlacerdError, match="corrupt copy"):
        await me.get()
    assert me.blamed == [liar.me]
    assert [path.read_bytes() for path in me.folder.iterdir()] == [CONTENT[: 2 * m.BLOCK]]


async def test_false_hits_wait_behind_those_of_other_friends(add):
    me, liar = await add(), await add()
    others, holder = [await add() for _ in range(6)], await add({"file": CONTENT})
    liar.answer(*others, files=(m.File(DIGEST, 5, "file"),) * m.MAX_FILES)
    for other in others:
        other.strategy = "leech"
    tell, late = holder.app.tell, trio.lowlevel.current_trio_token().run_sync_soon
    holder.app.tell = lambda peer, said: late(tell, peer, said)
    await me.call("get", DIGEST.hex(), None, 5)
    assert sum(isinstance(said, m.Want) for said in me.told) == 1 + 6


async def test_the_start_of_a_hash_must_fit_one_file_that_was_found_or_begun(add):
    me, liar, _ = await add(), await add(), await add({"file": CONTENT})
    liar.answer(None, files=(m.File(DIGEST[:3] + bytes(29), 1, "file"),))
    with pytest.raises(SlacerdError, match="search first"):
        await me.get(DIGEST.hex()[:8])
    assert len(await me.call("search", "file", None, 0.2)) == 2
    with pytest.raises(SlacerdError, match="2 hashes start with"):
        await me.get(DIGEST.hex()[:6])
    assert (await me.get(DIGEST.hex()[:8].upper()))["hash"] == DIGEST.hex()
    restarted = await add({PART: CONTENT[: m.BLOCK]})
    assert (await restarted.get(DIGEST.hex()[:4]))["fetched"] == len(CONTENT) - m.BLOCK


async def test_one_friend_can_cause_only_so_many_look_ups_in_a_cycle(add):
    me = await add({f"img-{number}.jpg": b"%d" % number for number in range(2000)})
    while len(await me.call("list")) < 2000:  # On a slow disk, that takes several scans.
        pass
    rng, friends = Random(1), [Contact(bytes([n]) * 32, b"") for n in range(100, 200)]

    def ask(friend, query="jpg" + " g" * 97 + " ~"):
        return me.app.on_request(friend, m.encode(m.Search(rng.randbytes(8), query, 1, True)))

    assert 1 <= Counter(ask(friends[0]) for _ in range(285))[m.TAKEN] <= 10
    assert ask(friends[1]) == ask(friends[0], bytes(32)) == m.TAKEN
    assert Counter(map(ask, friends))[m.TAKEN] <= 40  # Many identities gain little.
    me.app.on_cycle()
    assert ask(friends[0]) == m.TAKEN


async def test_hits_and_refusals_are_bounded_for_each_sender(add):
    me, loud = await add(), await add()
    loud.answer(*[None] * 500, files=(m.File(DIGEST, 1, "file"),))
    hits = []
    me.app.search("file", 1, True, hits.append)
    await trio.testing.wait_all_tasks_blocked()
    assert len(hits) == 33

    for _ in range(1000):
        me.app.on_note(loud.me, m.encode(m.Want(bytes(8), DIGEST, 0)))
    assert len(me.told) == 256


async def test_no_disk_operation_runs_on_the_event_loop(add, monkeypatch, tmp_path):
    me, holder = await add({PART: bytes(m.BLOCK)}), await add({"file": CONTENT})
    (plan,) = blueprints({"app": ("share",), "share_folder": me.folder}, cooperating=True)
    on_loop, loop = [], threading.current_thread()

    def watched(name, function):
        def call(*arguments, **options):
            if threading.current_thread() is loop:
                on_loop.append(name)
            return function(*arguments, **options)

        return call

    class File(io.FileIO):
        close = watched("close", io.FileIO.close)
        truncate = watched("truncate", io.FileIO.truncate)

    names = "open close mkdir lstat fstat fstatvfs scandir listdir pread pwrite fsync rename unlink"
    with monkeypatch.context() as patch:
        patch.setattr(io, "FileIO", File)
        for name in filter(vars(os).get, names.split()):  # Windows lacks some.
            patch.setattr(os, name, watched(name, getattr(os, name)))
        plan.app(me, plan.settings)
        await me.get()
        with pytest.raises(SlacerdError):
            await me.get("0" * 64)
    assert on_loop == []
    assert os.listdir(me.folder) == os.listdir(holder.folder)


async def test_a_disk_that_hangs_holds_up_no_cancellation(add, monkeypatch):
    me, _ = await add(), await add({"file": CONTENT})
    hanging, mended, write = threading.Event(), threading.Event(), system.write_at

    def hang(*arguments):
        hanging.set()
        mended.wait(PATIENCE)
        hanging.clear()
        return write(*arguments)

    monkeypatch.setattr(system, "write_at", hang)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(me.get)
        assert await trio.to_thread.run_sync(hanging.wait, PATIENCE)
        nursery.cancel_scope.cancel()
    assert hanging.is_set()
    mended.set()
    with trio.fail_after(PATIENCE):
        while len(os.listdir(me.folder)) > 1:  # The files close once the disk lets them.
            await trio.sleep(0.01)
    assert (me.folder / PART).read_bytes() == CONTENT[: m.BLOCK]


async def test_callers_that_give_up_on_a_slow_scan_leave_no_threads(add, monkeypatch):
    me, scans, mended = await add(), [], threading.Event()
    await me.call("list")  # By now the scan at start-up is over.

    def hang(self, earlier):
        scans.append(earlier)
        mended.wait(PATIENCE)
        return earlier, True

    monkeypatch.setattr(Folder, "scan", hang)
    for _ in range(5):
        with trio.move_on_after(0.02):
            await me.call("list")
    mended.set()
    assert len(scans) <= 1


FILE = m.File(DIGEST, 1, "file")
MESSAGES = [
    m.Search(bytes(8), "x", 1, True),
    m.Found(bytes(8), b"", b"", (FILE,)),
    m.Want(bytes(8), DIGEST, 0),
    m.Block(DIGEST, 0, b"x"),
    m.Sorry(DIGEST, 0, m.GONE),
]
UNKNOWN = {
    "map": msgpack.packb({"a": 1}),
    "odd keys": msgpack.packb({1: 1, (2, 3): None, None: {}}),
    "long array": msgpack.packb([0] * 5000),
    "extension": msgpack.packb(msgpack.ExtType(5, b"x")),
    "reserved extension": b"\xd4\x80\x00",
    "bad timestamp": b"\xd4\xff\x00",
    "bad text": b"\xa1\xff",
    "nested": b"\x91" * 500 + b"\x00",
}


@pytest.mark.parametrize("field", UNKNOWN.values(), ids=UNKNOWN)
def test_an_unknown_trailing_field_is_skipped_whatever_it_holds(field):
    for message in MESSAGES:
        data = m.encode(message)
        longer = bytes([data[0] + 2]) + data[1:] + field * 2
        assert m.decode(longer) == message
        assert m.decode(longer[:-1]) is m.decode(data + field) is None
    row = msgpack.packb(FILE)
    found = m.encode(MESSAGES[1]._replace(files=(FILE, FILE)))
    assert m.decode(found.replace(row, b"\x94" + row[1:] + field)).files == (FILE, FILE)


def test_a_payload_has_a_bounded_number_of_files_and_fields():
    found = MESSAGES[1]
    assert m.decode(m.encode(found._replace(files=(FILE,) * (m.MAX_FILES + 1)))) is None
    assert m.decode(msgpack.packb((1, *found, *[0] * 32))) == found
    assert m.decode(msgpack.packb((1, *found, *[0] * 33))) is None
