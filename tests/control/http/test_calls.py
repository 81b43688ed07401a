"""Methods as JSON, and the bounds on a request."""

import contextlib
import json
import socket

import pytest

from slacerd.control import client_socket
from slacerd.control.http import api
from slacerd.control.http import server as connections
from slacerd.control.http.server import HttpLimits
from slacerd.errors import Busy
from tests.control.http.web import ask, call, connect, opened, served
from tests.control.server import LINKS, Server
from tests.support import eventually


@pytest.fixture
def server():
    with served() as server:
        yield server


def post(method, body=b"", length=None):
    head = f"POST /v1/methods/{method} HTTP/1.1\r\nhost: localhost\r\n"
    return f"{head}content-length: {length or len(body)}\r\n\r\n".encode() + body


def rest(sock):
    """All that comes until the connection ends, however it ends."""
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while piece := sock.recv(1 << 20):
            data += piece
    return data


def test_parameters_come_by_name_in_order_or_in_the_query(server):
    wanted = (200, {"overlay": "é", "peer": 2})
    assert call(server.address, "status", {"peer": 2, "overlay": "é"})[:2] == wanted
    assert call(server.address, "status", ["é", 2])[:2] == wanted
    assert ask(server.address, "GET", "/v1/status?peer=2&overlay=%C3%A9")[:2] == wanted
    assert ask(server.address, "POST", "/v1/methods/links")[:2] == (200, LINKS)
    assert ask(server.address, "HEAD", "/v1/links")[:2] == (200, None)


def test_bytes_are_text_or_base64_and_a_result_is_always_json(server):
    for given in ("é\n", {"text": "é\n"}, {"base64": "w6kK"}):
        assert call(server.address, "echo", [given]).json == {"text": "é\n"}
    assert call(server.address, "echo", [{"base64": "/w=="}]).json == {"base64": "/w=="}
    assert ask(server.address, "POST", "/v1/methods/note", "[[NaN, 1e999]]").json == [None, None]


@pytest.mark.parametrize(
    ("verb", "path", "body", "status", "words"),
    [
        ("GET", "/v1/stats", None, 404, "did you mean /v1/status?"),
        ("GET", "/", None, 404, "/v1/openapi.json lists them"),
        ("GET", "/%ff%00", None, 404, "no route"),
        ("GET", "/v1/methods/note", None, 405, "use POST"),
        ("DELETE", "/v1/status", None, 405, "use GET, HEAD"),
        ("GET", "/v1/status?peer=one", None, 400, "peer must be an integer"),
        ("GET", "/v1/status?peer=" + "9" * 5000, None, 400, "peer must be an integer"),
        ("GET", "/v1/status?overlay=%ff", None, 400, "UTF-8"),
        ("GET", "/v1/status?pear=1", None, 400, "takes overlay, peer"),
        ("POST", "/v1/methods/note?value=1", None, 400, "no query parameter"),
        ("POST", "/v1/methods/note", "value=1", 400, "not JSON"),
        ("POST", "/v1/methods/note", b'["\xff"]', 400, "not JSON"),
        ("POST", "/v1/methods/note", "1", 400, "must be an object"),
        ("POST", "/v1/methods/note", "{}", 400, "value is missing; call note(value)"),
        ("POST", "/v1/methods/note", '{"valu": 1}', 400, "no parameter 'valu'"),
        ("POST", "/v1/methods/note", "[1, 2]", 400, "wrong number"),
        ("POST", "/v1/methods/note", '["\\ud800"]', 400, "surrogate"),
        ("POST", "/v1/methods/note", f"[{1 << 64}]", 400, "64 bits"),
        ("POST", "/v1/methods/note", "[" * 20 + "]" * 20, 400, "too deep"),
        ("POST", "/v1/methods/note", "[" * 100_000, 400, "deep"),
        ("POST", "/v1/methods/note", json.dumps([[0] * 5000]), 400, "too many values"),
        ("POST", "/v1/methods/note", " " * 1_000_000, 413, "at most 131072 bytes"),
        ("POST", "/v1/methods/note", [b" " * 1000] * 200, 413, "at most 131072 bytes"),
        ("POST", "/v1/methods/echo", '[{"base64": "?"}]', 400, "must be bytes"),
        ("POST", "/v1/methods/refuse", '["not now"]', 409, "not now"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_gets_its_status_and_its_fix_and_runs_nothing(
    server, verb, path, body, status, words
):
    answer = ask(server.address, verb, path, body)
    assert answer.status == status
    assert words in answer.json["error"]
    assert answer.json["code"] == ("failed" if status == 409 else "bad_input")
    assert server.notes == []


@pytest.mark.parametrize("method", ["crash", "crash_later", "unpackable"])
def test_a_fault_in_a_method_is_logged_and_not_shown(server, method, logs):
    answer = call(server.address, method)
    assert answer[:2] == (
        500,
        {"error": "the request failed inside the daemon; see its log", "code": "failed"},
    )
    assert logs.pop()["event"] == "HTTP request failed"


def test_a_peer_that_cannot_publish_now_says_to_try_again(monkeypatch):
    def refuse(self, why: str):
        raise Busy(why)

    monkeypatch.setattr(Server, "refuse", refuse)
    with served() as server:
        answer = call(server.address, "refuse", ["too fast"])
    assert (*answer[:2], answer.headers["retry-after"]) == (
        429,
        {"error": "too fast", "code": "busy"},
        "1",
    )


def test_a_result_has_the_bound_of_the_control_port(server):
    assert "ask for less" in call(server.address, "zeros", [5 << 20]).json["error"]


def test_a_body_that_is_declared_too_large_is_refused_before_it_comes(server):
    with connect(server.address, post("note", length=1 << 40)) as client:
        assert rest(client).startswith(b"HTTP/1.1 413")


def test_a_body_that_is_cut_short_runs_nothing(server):
    with connect(server.address, post("note", b"[1]", length=9)) as client:
        client.shutdown(socket.SHUT_WR)
        assert b" 200" not in rest(client)
    assert server.notes == []


def test_a_client_that_closes_its_sending_half_is_answered(server):
    with connect(server.address, post("note", b"[7]")) as client:
        client.shutdown(socket.SHUT_WR)
        assert rest(client).endswith(b"\r\n\r\n7\n")


def test_a_call_may_outlast_the_deadline_and_is_cancelled_when_its_client_goes(monkeypatch):
    monkeypatch.setattr(connections, "DEADLINE", 1)
    with served() as server, connect(server.address, post("wait")) as patient:
        with connect(server.address, post("wait")):
            eventually(lambda: server.waiting == 2)
            with connect(server.address, post("note", b"[", length=9)) as stalled:
                assert rest(stalled) == b""
        eventually(lambda: server.waiting == 1)
        server.run(server.gate.set)
        assert rest(patient).endswith(b'"opened"\n')


def test_headers_that_never_end_are_dropped(monkeypatch):
    monkeypatch.setattr(connections, "HEADER_TIMEOUT", 0.05)
    monkeypatch.setattr(connections, "DEADLINE", 3600)
    with served() as server, connect(server.address, b"GET /v1/status HTTP/1.1\r\n") as client:
        assert rest(client) == b""


def test_a_method_that_stops_the_server_is_still_answered(server):
    assert call(server.address, "leave").status == 200


def test_connections_are_bounded(monkeypatch):
    monkeypatch.setattr(api, "LIMITS", HttpLimits(connections=2, per_host=2, body=9))
    with served() as server, contextlib.ExitStack() as held:
        waiting = [held.enter_context(connect(server.address, post("wait"))) for _ in range(2)]
        eventually(lambda: server.waiting == 2)
        assert rest(held.enter_context(connect(server.address))) == b""
        server.run(server.gate.set)
        assert all(rest(client).endswith(b'"opened"\n') for client in waiting)


def test_a_client_that_does_not_read_makes_room_for_one_that_does(server, monkeypatch):
    monkeypatch.setattr(client_socket, "MAX_BACKLOG", 7 << 20)
    monkeypatch.setattr(connections, "DEADLINE", 3600)
    size = 2 << 20  # Six times that in JSON.
    with connect(server.address, post("zeros", b"[%d]" % size)) as deaf:
        assert deaf.recv(12) == b"HTTP/1.1 200"
        with opened(server.address, "POST", "/v1/methods/zeros", f"[{size}]") as answer:
            server.run(lambda: None)  # Reading while the server writes might leave no backlog.
            assert json.load(answer) == {"text": "\0" * size}
        assert len(rest(deaf)) < 6 * size
