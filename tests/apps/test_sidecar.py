"""Sidecars on real peers: the commands, a stock client, and the tutorial."""

import asyncio
import json
import sys
from contextlib import ExitStack
from pathlib import Path

import aio_msgpack_rpc
import pytest

from slacerd.client import Client
from slacerd.protocol.messages import MAX_PAYLOAD
from tests.support import NOT_UTF_8, PATIENCE, Daemon, Process, eventually, invoke

ROOT = Path(__file__).parents[2]
STILL = ("--m", 0, "--mr", 0)


@pytest.fixture(scope="module")
def pair():
    """Two packed peers, friends in `chat`."""
    with Daemon("--app", "pd", "--app", "external:chat", "--peers", 2, *STILL) as daemon:
        daemon.until(lambda: daemon.friends("chat", 0) and daemon.friends("chat", 1))
        yield daemon


def command(daemon, *arguments):
    return invoke(arguments[0], "--control", daemon.control, *arguments[1:])


def test_the_commands_make_a_sidecar(pair):
    where = ("--control", pair.control, "--overlay", "chat", "--peer", 1)
    with Process("events", *where, "--json", "--count", 3) as follower:
        follower.until(lambda: follower.stdout)
        assert command(pair, "send", "\x1b[2Jhé").returncode == 0
        assert command(pair, "send", "\udcff").returncode == 0
        assert follower.wait() == 0
        state, text, binary = map(json.loads, follower.stdout.splitlines())
    assert [link["id"] for link in state["links"]] == [pair.id]
    assert (text["id"], text["text"], binary["base64"]) == (pair.id, "\x1b[2Jhé", NOT_UTF_8)

    kept = len(pair.call("events", "start", 0, "chat", 1)["events"])
    shown = invoke("events", *where, "--earlier", "--count", kept).stdout
    assert r"\x1b[2Jhé" in shown
    assert f"base64:{NOT_UTF_8}" in shown

    assert invoke("report", *where, "2.5", "--friend", pair.id[:8]).returncode == 0
    pair.until(lambda: pair.status("chat", 1)["utility"] == 2.5)
    assert pair.status("chat", 0)["utility"] == 0


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("report", "nan"), 2, "finite"),
        (("report", "1", "--refused"), 2, "add --friend"),
        (("report", "1", "--friend", "ffffffffff"), 1, "is no friend"),
        (("send", "x", "--overlay", "pd"), 1, "needs --app external"),
        (("send", "x" * (MAX_PAYLOAD + 1)), 2, "split it"),
        (("send", "x", "--peer", 2**70), 2, "too large"),
        (("events", "--overlay", "chta"), 1, "did you mean 'chat'"),
        (("events", "--peer", 2), 1, "no peer 2"),
    ],
)
def test_a_mistake_is_one_line(pair, arguments, status, message):
    done = command(pair, *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert message in done.stderr


def test_a_stock_client_gets_the_largest_message_by_a_long_poll(pair):
    payload = bytes(range(256)) * (MAX_PAYLOAD // 256)

    async def talk():
        reader, writer = await asyncio.open_connection(*pair.control.split(":"))
        client = aio_msgpack_rpc.Client(reader, writer, response_timeout=PATIENCE)
        cursor = (await client.call("events", None, 0, "chat", 1))["cursor"]
        waiting = asyncio.create_task(client.call("events", cursor, PATIENCE, "chat", 1))
        assert await client.call("report", 0)
        assert len(await client.call("send", payload)) == 1
        news = await waiting
        client.close()
        return news["events"]

    assert [event["payload"] for event in asyncio.run(talk())] == [payload]


def test_events_follow_the_dilemma_too():
    with (
        Daemon("--peers", 30, "--view-size", 4) as daemon,
        Client(daemon.control, timeout=PATIENCE) as client,
    ):
        events, changes = client.follow(), 0
        held = {link["id"] for link in next(events)["links"]}
        while changes < 12:
            event = next(events)
            if event["kind"] in ("link", "unlink"):
                assert (event["id"] in held) == (event["kind"] == "unlink")
                held ^= {event["id"]}
                changes += 1


def test_the_spam_tutorial(tmp_path):
    """Ann has seen the spam. Cy's filter is broken, and condemns a letter that Bob values."""
    spam, letter, invoice = b"Cheap  PILLS\nnow", b"Dear all, lunch?", b"Your invoice"
    mail = {
        "ann/spam/1": b"To: ann\n\n" + spam,
        "bob/inbox/pills": b"To: bob\r\n\r\ncheap pills now",
        "bob/inbox/invoice": b"To: bob\n\n" + invoice,
        "bob/good/letter": b"To: bob\n\n" + letter,
        "cy/spam/1": b"To: cy\n\n" + letter,
        "cy/spam/2": b"To: cy\n\n" + invoice,
    }
    for name, content in mail.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)

    with ExitStack() as held:

        def peer(*arguments):
            return held.enter_context(Daemon("--app", "external:spam", *STILL, *arguments))

        def sidecar(name, daemon):
            program = (sys.executable, ROOT / "examples/spam.py")
            return held.enter_context(Process(tmp_path / name, daemon.control, command=program))

        bob = peer()
        ann = peer("--join", bob.address)
        filtering = sidecar("bob", bob)
        sidecar("ann", ann)
        filtering.until(lambda: f"pills is spam, says {ann.id[:8]}" in filtering.stdout)
        eventually(lambda: bob.status()["utility"] == 1)

        cy = peer("--join", bob.address, "--no-rewire")  # So that it befriends both.
        cy.until(lambda: cy.id in bob.friends())
        cursor = bob.call("events")["cursor"]
        sidecar("cy", cy)

        def from_cy():
            events = bob.call("events", cursor)["events"]
            return [event["kind"] for event in events if event.get("id") == cy.id]

        filtering.until(lambda: "message" in from_cy() and from_cy()[-1] == "unlink")

    assert [path.name for path in (tmp_path / "bob/suspect").iterdir()] == ["pills"]
    assert [path.name for path in (tmp_path / "bob/inbox").iterdir()] == ["invoice"]
