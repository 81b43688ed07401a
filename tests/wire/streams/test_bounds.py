"""No caller can use up a peer's memory, keep others out, or harm a friendship."""

from collections import Counter
from random import Random

import pytest

from slacerd.apps import Application, StreamRefused
from slacerd.errors import Busy, NoSuchService, StreamLost
from slacerd.wire.streams import multiplexer, quota, table
from slacerd.wire.streams.stream import FIRST_WINDOW, SEND_BUFFER
from tests.wire.paths.internet import Internet, id_of, session
from tests.wire.streams.ends import End, connect, echoed, noise, offer, town
from tests.wire.streams.properties import HonestStreams, HostileCaller

DATA = noise(300_000)


def deaf(raw):
    return End(raw, eof=False, reads=False)


def test_a_reader_that_stops_holds_back_only_its_own_stream():
    net, (a, b) = town("public", "public")
    ends, _ = offer(b, b"deaf", deaf), offer(b)
    stalled = connect(a, b, DATA, b"deaf")
    net.run(5)
    assert len(DATA) - len(stalled.unsent) == ends[0].raw.received == FIRST_WINDOW
    echoed(net, connect(a, b, DATA), DATA, within=3)
    ends[0].reads = True
    ends[0].finish()
    echoed(net, stalled, b"", within=3)
    assert ends[0].got == DATA


def test_a_writer_is_held_back_while_its_path_is_down():
    net, (a, b) = town("public", "public", jitter=0)
    offer(b, make=End)
    end = connect(a, b, 4 * DATA, eof=False)
    net.until(lambda: not end.unsent, within=5)
    a.side = 1
    end.finish(40 * DATA)
    net.run(5)
    assert len(end.raw.outgoing) <= SEND_BUFFER
    assert len(end.unsent) > 30 * len(DATA)


def test_an_honest_caller_s_streams_wait_for_a_place():
    net, (a, b) = town("public", "public")
    offer(b)
    for end in [connect(a, b, b"?") for _ in range(3 * multiplexer.MAX_OPEN)]:
        echoed(net, end, b"?", within=3)


def test_a_caller_that_opens_thousands_gets_only_its_quota(monkeypatch):
    net, (server, greedy, other) = town("public", "public", "public")
    ends, _ = offer(server, b"deaf", deaf), offer(server)
    monkeypatch.setattr(multiplexer, "MAX_OPEN", 2000)
    monkeypatch.setattr(quota, "MAX_IN_ALL", quota.MAX_FOR_PEER)  # As if it had accomplices.
    opened = [connect(greedy, server, b"x", b"deaf") for _ in range(2000)]
    partings = net.watch_for_partings()
    net.run(3)
    assert len(ends) == quota.MAX_FOR_PEER // FIRST_WINDOW
    assert Counter(type(end.error) for end in opened)[Busy] == 2000 - len(ends)
    echoed(net, connect(other, server, DATA), DATA, within=3)
    assert not partings
    assert net.answers(greedy, server)


def test_a_host_cannot_keep_other_hosts_out(monkeypatch):
    monkeypatch.setattr(table, "MAX_CONNECTIONS", 3)
    monkeypatch.setattr(table, "MAX_FOR_HOST", 3)
    net = Internet(given={"app": ("external",)})
    server, *crowd, other = net.several("public", *[net.router()] * 4, "public")
    net.run(5)
    offer(server)
    ends = [connect(one, server, b"?", eof=False) for one in crowd]
    net.run(2)
    assert Counter(type(end.error) for end in ends) == {type(None): 3, Busy: 1}
    echoed(net, connect(other, server, b"!"), b"!", within=2)
    assert Counter(type(end.error) for end in ends) == {type(None): 2, Busy: 1, StreamLost: 1}


@pytest.mark.parametrize(("name", "error"), [(b"echo", StreamRefused), (b"other", NoSuchService)])
def test_a_caller_that_is_turned_away_leaves_nothing_behind(name, error):
    net, (a, b) = town("public", "public")
    offer(b, allow=lambda id: False)
    end = connect(a, b, DATA, name)
    net.run(0.1)
    assert isinstance(end.error, error)
    assert not b.peer.streams.accepted
    assert not b.peer.transport.policy.streaming
    assert not a.peer.streams.made


def test_a_banned_peer_is_refused():
    net, (a, b) = town("public", "public")
    offer(b)
    b.node.ban(id_of(a))
    end = connect(a, b, address=b.address)
    net.run(0.5)
    assert isinstance(end.error, StreamRefused)


def test_a_stream_does_not_use_up_the_rate_of_messages():
    net, (a, b) = town("public", "public")
    offer(b, make=End)
    echoed(net, connect(a, b, DATA), b"", within=3)
    bucket = session(b, a).bucket
    bucket.rate, bucket.size = 20, 20
    echoed(net, connect(a, b, DATA), b"", within=3)
    assert not b.node.stats.drops["rate_limited"]


def test_a_transfer_that_fills_a_relay_leaves_the_friendship_whole():
    net, (_, a, b) = town("public", "random", "random", jitter=0)
    offer(b, make=End)
    end, partings = connect(a, b, 6 * DATA), net.watch_for_partings()
    net.run(0.5)
    answers = [net.answers(a, b) for _ in range(6)]
    assert not end.done
    assert sum(answers) >= 5
    echoed(net, end, b"", within=10)
    assert not partings


@pytest.mark.parametrize(("seed", "loss"), [(0, 0), (1, 0.02), (2, 0.1)])
def test_streams_that_open_close_and_break_at_random_never_lie(seed, loss):
    HonestStreams(Random(seed).randbytes(100), loss, seed).run()


@pytest.mark.parametrize("seed", range(8))
def test_a_stream_that_is_broken_off_as_it_opens_does_not_spoil_the_next(seed):
    net, (a, b) = town("public", "public", seed=seed)
    offer(b)
    first = connect(a, b, b"first")
    net.run(0.001)
    first.raw.abort()
    net.run(0.001)
    echoed(net, connect(a, b, b"second"), b"second", within=3)


def test_a_caller_that_breaks_the_rules_harms_only_itself():
    drops = Counter()
    for seed in range(4):
        drops += HostileCaller(Random(seed).randbytes(256)).run().machines[0].node.stats.drops
    assert drops["bad_stream"]
    assert drops["malformed"]


class Greeter(Application):
    name = "greeter"

    def __init__(self, host, settings):
        super().__init__(host, settings)
        host.listen("greet", lambda raw: End(raw, b"hello " + raw.remote), lambda id: True)
        host.listen("broken", lambda raw: 1 / 0, lambda id: True)


def test_an_application_has_streams_of_its_own_until_it_closes():
    net = Internet(given={"app": (f"{__name__}:Greeter",)})
    a, b = net.several("public", "public")
    net.run(3)
    failures = []
    net.network.failed = lambda overlay, error: failures.append(error)
    host, theirs = (machine.node.overlays["greeter"].host for machine in (a, b))
    greeted, broken, kept = (
        End(host.connect(b.contact, name, lambda: None), eof=eof)
        for name, eof in [("greet", True), ("broken", True), ("greet", False)]
    )
    outsider = connect(a, b, name=b"greet")
    echoed(net, greeted, b"hello " + id_of(a), within=1)
    assert isinstance(outsider.error, NoSuchService)
    assert isinstance(broken.error, StreamLost)
    assert [type(error) for error in failures] == [ZeroDivisionError]
    theirs.close()
    net.run(0.1)
    assert isinstance(kept.error, StreamLost)
    assert not b.peer.offers
