import asyncio
import gc
import itertools
import logging
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from functools import partial
from random import Random

import pytest
import trio

import slacerd
from slacerd import ANYONE, InputError
from slacerd.net import calls
from slacerd.net.streams import TrioStream
from tests.support import CYCLE, PATIENCE

local = partial(slacerd.open_peer, listen="127.0.0.1:0", cycle=CYCLE, apps=["external"])
LARGE = Random(1).randbytes(600_000)


@asynccontextmanager
async def friends():
    async with local() as a, local(join=[a.address]) as b:
        await a.wait_for_friends()
        await b.wait_for_friends()
        yield a, b


def library():
    return trio if trio.lowlevel.in_trio_run() else asyncio


async def echo(caller, payload):
    return payload


async def read_all(stream):
    return b"".join([data async for data in stream])


def test_a_call_gives_the_reply_and_names_the_caller(loop):
    @loop.run
    async def main():
        async def greet(caller, payload):
            await library().sleep(0)  # It runs in the program's own loop.
            return caller.encode() + payload

        async with local() as a, local() as b, a.serve("greet", greet, allow=[b.id]):
            assert await b.call(f"{a.id}@{a.address}", "greet", "!") == b.id.encode() + b"!"
            assert await b.call(a.id, "greet", LARGE) == b.id.encode() + LARGE


def test_a_stream_carries_both_ways_after_a_half_close(loop):
    @loop.run
    async def main():
        async with friends() as (a, b), a.listen("reverse", allow=ANYONE) as incoming:

            async def server():
                async with await incoming.accept() as stream:
                    assert stream.remote == b.id
                    await stream.send((await read_all(stream))[::-1])

            async def client():
                async with b.connect(a.id, "reverse") as stream:
                    await stream.send(LARGE)
                    await stream.send_eof()
                    assert await stream.receive(1) == LARGE[-1:]
                    assert await read_all(stream) == LARGE[-2::-1]
                    assert await stream.receive() == b""

            await loop.gather(server, client)


def test_each_failure_has_its_own_type(loop, caplog):
    @loop.run
    async def main():
        async def broken(caller, payload):
            raise KeyError("a secret")

        async def forgetful(caller, payload):
            pass

        async with (
            friends() as (a, b),
            a.serve("private", echo, allow=["0" * 64]),
            a.serve("broken", broken, allow=ANYONE),
            a.serve("forgetful", forgetful, allow=ANYONE),
        ):
            for _ in "without a connection", "with one":
                with pytest.raises(slacerd.StreamRefused):
                    await b.call(a.id, "private", LARGE)
                with pytest.raises(slacerd.NoSuchService, match="'absent'"):
                    async with b.connect(a.id, "absent"):
                        pass
                with pytest.raises(slacerd.HandlerFailed) as failed:
                    await b.call(a.id, "broken")
                assert "secret" not in str(failed.value)
            with pytest.raises(slacerd.HandlerFailed):
                await b.call(a.id, "forgetful")
            with pytest.raises(slacerd.PeerNotFound):
                await b.call("1" * 64, "echo")

    logged = [record for record in caplog.records if record.levelno == logging.ERROR]
    assert logged
    assert "a secret" in caplog.text


async def test_a_peer_on_wire_1_is_too_old():
    async with local(max_wire=1) as old, local(join=[old.address]) as new:
        await new.wait_for_friends()
        with pytest.raises(slacerd.PeerTooOld):
            await new.call(old.id, "echo")


@pytest.mark.parametrize("how", ["raises", "is cancelled", "stops its peer"])
def test_a_stream_that_is_cut_short_raises_at_the_other_end(loop, how):
    @loop.run
    async def main():
        async with local() as a, a.listen("s", allow=ANYONE) as incoming:
            heard = library().Event()

            async def reader():
                async with await incoming.accept() as stream:
                    assert await stream.receive() == b"half"
                    heard.set()
                    with pytest.raises(slacerd.StreamLost):
                        await stream.receive()

            async def send(b):
                async with b.connect(f"{a.id}@{a.address}", "s") as stream:
                    await stream.send(b"half")
                    if how == "raises":
                        await heard.wait()
                        raise KeyError
                    await stream.receive()

            async def writer():
                async with local() as b:
                    if how == "raises":
                        with pytest.raises(KeyError):
                            await send(b)
                    elif how == "is cancelled":
                        await loop.race(partial(send, b), heard.wait)
                    else:
                        left_open.append(b.connect(f"{a.id}@{a.address}", "s"))
                        await (await left_open[0].__aenter__()).send(b"half")
                        await heard.wait()
                for block in left_open:
                    await block.__aexit__(KeyError, KeyError(), None)

            left_open = []
            await loop.gather(reader, writer)


def test_a_sender_learns_that_the_other_end_closed_early(loop):
    @loop.run
    async def main():
        async with friends() as (a, b), a.listen("s", allow=ANYONE) as incoming:

            async def server():
                async with await incoming.accept() as stream:
                    await stream.send(b"no thanks")

            async def client():
                async def talk():
                    async with b.connect(a.id, "s") as stream:
                        assert await read_all(stream) == b"no thanks"
                        await stream.send(LARGE)

                with pytest.raises(slacerd.StreamLost, match="before it had all"):
                    await talk()

            await loop.gather(server, client)


def test_cancelling_a_call_cancels_its_handler(loop):
    @loop.run
    async def main():
        started, cancelled = library().Event(), library().Event()

        async def slow(caller, payload):
            started.set()
            try:
                await library().sleep(PATIENCE)
            finally:
                cancelled.set()

        async with friends() as (a, b), a.serve("slow", slow, allow=ANYONE):
            await loop.race(partial(b.call, a.id, "slow"), started.wait)
            await cancelled.wait()


def test_cancelled_receives_lose_nothing(loop):
    @loop.run
    async def main():
        async with friends() as (a, b), a.serve("echo", echo, allow=ANYONE):
            async with b.connect(a.id, "echo") as stream:
                await stream.send(LARGE[:200_000])
                await stream.send_eof()
                got = []

                for wait in itertools.cycle([0, 0.0001, 0.001, 1]):
                    with suppress(TimeoutError, trio.TooSlowError):
                        if library() is trio:
                            with trio.fail_after(wait):
                                got.append(await stream.receive(3000))
                        else:
                            async with asyncio.timeout(wait):
                                got.append(await stream.receive(3000))
                    if got[-1:] == [b""]:
                        break
            assert b"".join(got) == LARGE[:200_000]


def test_a_reply_arrives_though_its_server_stops_at_once(loop):
    @loop.run
    async def main():
        called = library().Event()

        async def last(caller, payload):
            called.set()
            return LARGE

        async with local() as b:
            where, ready = [], library().Event()

            async def server():
                async with local() as a, a.serve("last", last, allow=ANYONE):
                    where.append(f"{a.id}@{a.address}")
                    ready.set()
                    await called.wait()

            async def client():
                await ready.wait()
                assert await b.call(where[0], "last") == LARGE

            await loop.gather(server, client)


async def test_a_peer_that_said_goodbye_fails_calls_until_it_is_back(tmp_path):
    async with local() as b:
        async with local(join=[b.address], data_dir=tmp_path) as a:
            await b.wait_for_friends()
        while await b.links():
            await trio.sleep(0.01)
        await trio.sleep(0.05)
        with pytest.raises(slacerd.PeerNotFound, match="said goodbye"):
            await b.call(a.id, "echo")
        (tmp_path / "state.json").unlink()  # So that it does not call its old friend.
        async with (
            local(listen=a.address, data_dir=tmp_path) as a,
            a.serve("echo", echo, allow=ANYONE),
        ):
            assert await b.call(a.id, "echo", b"back") == b"back"


async def test_large_requests_wait_for_room_and_too_large_ones_are_refused(monkeypatch):
    monkeypatch.setattr(calls, "MAX_CALL", 100_000)
    monkeypatch.setattr(calls, "MAX_FOR_HOST", 200_000)
    running, most = set(), []

    async def count(caller, payload):
        running.add(payload)
        await trio.sleep(0.02)
        most.append(len(running))
        running.remove(payload)
        return b""

    async with friends() as (a, b), a.serve("count", count, allow=ANYONE):
        async with trio.open_nursery() as nursery:
            for number in range(6):
                nursery.start_soon(b.call, a.id, "count", bytes([number]) * 100_000)
        assert len(most) == 6
        assert max(most) <= 2
        with pytest.raises(InputError, match="use a stream"):
            await b.call(a.id, "count", LARGE)
        with pytest.raises(slacerd.StreamRefused):
            async with b.connect(a.id, "count") as stream:
                await stream.send(LARGE)


async def test_a_service_keeps_nothing_of_calls_that_are_over():
    async def echo(caller, payload):
        return payload

    def held():
        gc.collect()
        return sum(type(one) is TrioStream for one in gc.get_objects())

    local = partial(slacerd.open_peer, listen="127.0.0.1:0", apps=["external"])
    async with local() as a, local() as b, b.serve("echo", echo, allow=[a.id]):
        before = held()
        for _ in range(50):
            assert await a.call(f"{b.id}@{b.address}", "echo", b"?") == b"?"
        assert held() - before < 10


async def test_mistakes_get_an_error_that_names_the_fix():
    async with local() as a, a.listen("taken", allow=[]):
        for to, name, words in [
            ("abc", "s", "abc"),
            (b"\1" * 32, "s", "hexadecimal"),
            (a.id, "s", "own id"),
            ("1" * 64, "", "cannot name a service"),
            ("1" * 64, "share\0file", "cannot name a service"),
            ("1" * 64, "\udcff", "cannot name a service"),
            ("1" * 64 + "@127.0.0.1:99999", "s", "port"),
        ]:
            with pytest.raises(InputError, match=words):
                await a.call(to, name)
        for allow in "anyone", None, [b"id"]:
            with pytest.raises(InputError, match="ANYONE"):
                a.listen("s", allow=allow)
        with pytest.raises(InputError, match="already offers"):
            async with a.serve("taken", echo, allow=ANYONE):
                pass


def test_only_a_peer_that_has_streams_loads_quic():
    program = """if True:
        import sys, trio, slacerd
        async def main():
            async with slacerd.open_peer(listen="127.0.0.1:0") as a:
                async with slacerd.open_peer(listen="127.0.0.1:0", join=a.address) as b:
                    await b.wait_for_friends()
        trio.run(main)
        print([name for name in sys.modules if name.startswith(("qh3", "slacerd.wire.streams"))])
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=PATIENCE)
    assert done.stdout.strip() == b"[]"
