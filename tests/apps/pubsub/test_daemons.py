"""`pubsub` on real sockets, through the commands and the control port."""

import json
import signal
import urllib.request
from contextlib import ExitStack

import pytest

from slacerd.client import Client, RemoteError
from tests.promises.conftest import release_0_2  # noqa: F401
from tests.support import NOT_UTF_8, PATIENCE, Daemon, Process, eventually, invoke

APP = ("--app", "pubsub")


def client(daemon):
    return Client(daemon.control, timeout=PATIENCE)


def kept(daemon, topic, peer=0):
    with client(daemon) as control:
        found, cursor = [], "start"
        while (news := control.messages(topic, cursor, peer=peer))["messages"]:
            found += [message["payload"] for message in news["messages"]]
            cursor = news["cursor"]
        return found


@pytest.fixture(scope="module")
def pair():
    apps = (*APP, "--app", "pubsub:chat", "--app", "pd")
    with Daemon(*apps, "--metrics", "127.0.0.1:0") as a, Daemon(*apps, "--join", a.address) as b:
        yield a, b


def test_subscribe_prints_what_publish_sent_on_another_daemon(pair):
    a, b = pair
    with Process("subscribe", "room", "--earlier", "--count", 3, "--control", b.control) as reader:
        for text in "hello", "two\nlines \x1b[2J", "\udcff":
            assert invoke("publish", "room", text, "--control", a.control).returncode == 0
        assert reader.wait() == 0
        lines = reader.stdout.splitlines()
        assert lines == ["hello", r"two\nlines \x1b[2J", f"base64:{NOT_UTF_8}"]


def test_json_gives_the_id_the_origin_and_the_text(pair):
    a, b = pair
    sent = json.loads(invoke("publish", "json", "é", "--json", "--control", a.control).stdout)
    got = invoke("subscribe", "json", "--earlier", "--count", 1, "--json", "--control", b.control)

    line = {"id": sent["id"], "origin": a.id, "topic": "json", "text": "é", "to": None}
    assert json.loads(got.stdout) == line | {"via": a.id}


def test_a_named_overlay_has_its_own_messages(pair):
    with client(pair[0]) as a, client(pair[1]) as b:
        cursor = b.messages("named", overlay="chat")["cursor"]
        id = a.publish("named", b"", overlay="chat")
        assert [m["id"] for m in b.messages("named", cursor, PATIENCE, "chat")["messages"]] == [id]
        assert b.messages("named", "start")["messages"] == []
        with pytest.raises(RemoteError, match="needs --app pubsub"):
            a.publish("named", b"", overlay="pd")


def test_a_fast_publisher_is_slowed_and_loses_nothing(pair):
    sent = [bytes([number]) * 50_000 for number in range(50)]  # Twice what it may save up.
    with client(pair[0]) as a:
        for payload in sent:
            a.publish("bulk", payload)
        assert a.drain(PATIENCE) == 0

    assert eventually(lambda: len(found := kept(pair[1], "bulk")) >= 50 and found) == sent


def test_the_metrics_count_messages_by_overlay(pair):
    pair[0].call("publish", "counted", b"")
    text = urllib.request.urlopen(f"http://{pair[0].started['metrics']}/metrics").read().decode()
    values = dict(line.rsplit(" ", 1) for line in text.splitlines() if line[0] != "#")

    assert float(values['slacerd_pubsub_published_total{overlay="pubsub"}']) >= 1
    assert float(values['slacerd_pubsub_stored_bytes{overlay="pubsub"}']) > 0
    assert 'slacerd_pubsub_published_total{overlay="pd"}' not in values


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["publish", "", "x"], "a topic takes"), (["publish", "t", "x" * 60_001], "split it")],
    ids=["topic", "size"],
)
def test_bad_input_is_refused_before_any_daemon_is_asked(arguments, cause, pair):
    result = invoke(*arguments, "--control", pair[0].control)
    assert (result.returncode, cause in result.stderr) == (2, True)


def test_a_daemon_that_nobody_takes_messages_from_says_so():
    with Daemon(*APP, cycle=0.05) as alone:
        alone.call("publish", "room", b"unheard")
        assert kept(alone, "room") == [b"unheard"]
        alone.until(lambda: any("no friend has taken" in f for f in alone.status()["faults"]))
        assert alone.stop() == 0
        assert alone.logs("stopping with published messages that no friend has taken")


def test_a_message_crosses_a_chain_of_five_hops(tmp_path):
    """Each daemon shares a network key only with the one before it and the one after."""
    keys = [invoke("keygen").stdout.split()[-1] for _ in range(7)]
    with ExitStack() as stack:
        chain = []
        for number in range(6):
            (path := tmp_path / f"{number}.key").touch(0o600)
            path.write_text("\n".join(keys[number : number + 2]))
            seed = ("--join", chain[-1].address) if chain else ()
            chain.append(stack.enter_context(Daemon(*APP, "--network-key-file", path, *seed)))
        assert invoke("publish", "room", "hello", "--control", chain[0].control).returncode == 0
        far = ("subscribe", "room", "--earlier", "--count", 1, "--control", chain[5].control)
        with Process(*far) as reader:
            assert (reader.wait(), reader.stdout) == (0, "hello\n")
        for number, daemon in enumerate(chain):
            assert daemon.friends() <= {one.id for one in chain[max(number - 1, 0) : number + 2]}


def test_a_stopped_daemon_misses_nothing_though_the_origin_is_killed():
    with ExitStack() as stack:
        others = stack.enter_context(Daemon(*APP, "--peers", 3))
        origin, sleeper = (
            stack.enter_context(Daemon(*APP, "--join", others.address)) for _ in range(2)
        )
        eventually(lambda: sleeper.id in others.friends())
        sleeper.popen.send_signal(signal.SIGSTOP)
        eventually(lambda: sleeper.id not in others.friends())
        sent = [bytes([number]) * (50_000 if number % 10 == 0 else 10) for number in range(40)]
        with client(origin) as control:
            for payload in sent:
                control.publish("room", payload)
            assert control.drain(PATIENCE) == 0
        origin.kill()
        sleeper.popen.send_signal(signal.SIGCONT)

        assert eventually(lambda: len(found := kept(sleeper, "room")) >= 40 and found) == sent


def test_a_daemon_stopped_for_longer_than_the_window_is_told_of_its_gap_in_a_quiet_room():
    flags = (*APP, "--pubsub-window", 1)
    with (
        Daemon(*flags) as origin,
        Daemon(*flags, "--join", origin.address) as keeper,
        Daemon(*flags, "--join", origin.address) as sleeper,
    ):
        eventually(lambda: {keeper.id, sleeper.id} <= origin.friends())
        cursor = sleeper.call("messages", "room")["cursor"]
        sleeper.popen.send_signal(signal.SIGSTOP)
        eventually(lambda: sleeper.id not in origin.friends() | keeper.friends())
        for number in range(10):
            origin.call("publish", "room", bytes([number]))
        assert origin.call("drain", PATIENCE) == 0
        eventually(lambda: not kept(origin, "room") and not kept(keeper, "room"))
        sleeper.popen.send_signal(signal.SIGCONT)

        news = sleeper.call("messages", "room", cursor, PATIENCE / 2)
        assert (news["messages"], news["missed"]) == ([], 10)
        assert sleeper.status()["application"]["missed"] == 10
        assert any("missed up to 10 " in fault for fault in sleeper.status()["faults"])
        origin.call("publish", "room", b"later")
        news = sleeper.call("messages", "room", news["cursor"], PATIENCE / 2)
        assert (len(news["messages"]), news["missed"]) == (1, 0)


def test_subscribe_warns_of_a_gap_and_repeats_nothing_after_its_daemon_restarts(monkeypatch):
    def page(missed, *texts):
        messages = [{"id": text, "payload": text.encode()} for text in texts]
        return {"cursor": "next", "messages": messages, "missed": missed}

    pages = iter([page(0, "a", "b"), page(0, "a", "b", "c"), page(7, "d")])
    monkeypatch.setattr(Client, "call", lambda *_, **__: next(pages))
    result = invoke("subscribe", "room", "--count", 4)

    assert (result.returncode, result.stdout.split()) == (0, ["a", "b", "c", "d"])
    assert result.stderr.startswith("warning: missed 7 ")


def test_a_peer_of_release_0_2_gives_receipts_for_what_is_handed_over(release_0_2):  # noqa: F811
    with release_0_2.daemon(*APP) as old, Daemon(*APP, "--join", old.address, cycle=2) as new:
        eventually(new.friends)
        old.call("publish", "room", b"theirs")
        eventually(lambda: kept(new, "room"))
        new.call("publish", "room", b"ours")
        assert new.stop() == 0

        assert [line for line in new.logs() if line["event"].startswith("stopping with")] == []
        assert kept(old, "room") == [b"theirs", b"ours"]
