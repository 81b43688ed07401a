"""The control methods that take over a connection, as a client in any language uses them."""

import socket

import msgpack

from slacerd.common.endpoint import Endpoint
from tests.support import PATIENCE, Daemon


def ask(daemon, method, *arguments):
    sock = socket.create_connection(Endpoint.parse(daemon.control, 0), PATIENCE)
    sock.sendall(msgpack.packb([0, 7, method, arguments]))
    return sock


def expect(sock, result):
    answer = msgpack.packb([1, 7, None, result])
    with sock.makefile("rb", buffering=0) as raw:
        assert b"".join(raw.read(1) for _ in answer) == answer


def pass_on(source, sink, data):
    source.sendall(data)
    source.shutdown(socket.SHUT_WR)
    return b"".join(iter(lambda: sink.recv(1024), b""))


def test_listen_accept_and_connect_turn_two_connections_into_a_stream():
    with Daemon("--app", "external") as home, Daemon("--app", "external") as away:
        for allow in [away.id], "anyone":
            name = f"files-{len(allow)}"
            with ask(home, "listen", name, allow, 0) as offer:
                expect(offer, True)
                with (
                    ask(home, "accept", name, 0) as called,
                    ask(away, "connect", f"{home.id}@{home.address}", name, 0) as caller,
                ):
                    expect(called, away.id)
                    expect(caller, home.id)
                    assert pass_on(caller, called, b"ping") == b"ping"
                    assert pass_on(called, caller, b"pong") == b"pong"
