"""The token, origins and names of the HTTP interface."""

import pytest

from slacerd.daemon.http_settings import Http
from tests.control.http.web import ask, call, opened, served
from tests.control.server import TOKEN
from tests.support import Daemon, invoke

PAGE = "http://localhost:5173"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
PREFLIGHT = {"Access-Control-Request-Method": "POST"}
READS = ("/v1/status", "/v1/events", "/v1/openapi.json", "/absent")


@pytest.mark.parametrize(
    "offered", [None, "Bearer", f"Bearer {TOKEN[:-1]}", "Bearer é", f"Basic {TOKEN}", TOKEN]
)
def test_without_the_token_nothing_works_and_no_guess_is_logged(offered, logs):
    headers = {"Authorization": offered} if offered else {}
    with served(TOKEN) as server:
        answers = [ask(server.address, "GET", path, None, headers) for path in READS]
        answers.append(call(server.address, "note", [1], headers))
        answers.append(ask(server.address, "GET", f"/v1/status?access_token={TOKEN[:-1]}%ff"))
    assert {(a.status, a.headers["www-authenticate"]) for a in answers} == {(401, "Bearer")}
    assert server.notes == []
    assert TOKEN[:-1] not in repr(logs) + repr(answers)


def test_the_token_goes_in_a_header_or_in_the_query():
    with served(TOKEN) as server:
        assert call(server.address, "note", [1], BEARER)[:2] == (200, 1)
        with opened(server.address, "GET", f"/v1/events?access_token={TOKEN}") as stream:
            assert stream.status == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://localhost:5174"},
        {"Origin": "https://localhost:5173"},
        {"Origin": f"{PAGE}.other.example"},
        {"Origin": "null"},
        {"Origin": ""},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "other.example", "Origin": PAGE},
        {"Host": "other.local"},
        {"Host": "other"},
    ],
    ids=str,
)
def test_another_page_or_a_rebound_name_gets_nothing_and_runs_nothing(headers):
    with served(origins=[PAGE]) as server:
        answers = [ask(server.address, "GET", path, None, headers) for path in READS]
        answers.append(call(server.address, "note", [1], headers))
        answers.append(ask(server.address, "OPTIONS", "/v1/status", None, headers | PREFLIGHT))
    assert {(a.status, a.headers["access-control-allow-origin"]) for a in answers} == {(403, None)}
    assert server.notes == []


def test_an_allowed_page_passes_its_preflight_and_can_read_errors_but_needs_the_token():
    page = {"Origin": PAGE, "Sec-Fetch-Site": "cross-site"}
    with served(TOKEN, [PAGE]) as server:
        answers = [
            ask(server.address, "OPTIONS", "/v1/methods/note", None, page | PREFLIGHT),
            call(server.address, "note", [1], page),
            call(server.address, "note", [2], page | BEARER),
        ]
    assert [answer.status for answer in answers] == [204, 401, 200]
    assert {answer.headers["access-control-allow-origin"] for answer in answers} == {PAGE}
    assert server.notes == [2]


def test_with_a_token_the_names_of_containers_and_those_that_were_allowed_work():
    def status(host):
        return call(server.address, "links", None, BEARER | {"Host": host}).status

    with served(TOKEN, ["https://chat.example.org"], ["api.example.org"]) as server:
        names = ["peer:7474", "peer.default.svc", "chat.example.org", "api.example.org"]
        assert [status(name) for name in names] == [200] * 4
        assert status("other.example") == 403


def test_an_origin_is_kept_as_a_browser_writes_it():
    given = ("HTTP://LocalHost:80/", "https://a.example:443", "http://[::1]:8080", "tauri://app")
    wanted = ["http://localhost", "https://a.example", "http://[::1]:8080", "tauri://app"]
    assert Http(":0", given).origins(None) == wanted


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--http", "0.0.0.0:0"], "open to other hosts; add --control-token-file"),
        (["--http", "[::]:0"], "open to other hosts; add --control-token-file"),
        (["--http", "7474"], "--http: '7474' is not an address"),
        (["--http", ":0", "--allow-origin", "*"], "add --control-token-file"),
        (["--http", ":0", "--allow-origin", "localhost:5173"], "write SCHEME://HOST"),
        (["--http", ":0", "--allow-origin", "http://a.example/chat"], "with no path"),
        (["--http", ":0", "--allow-origin", "null"], "is not an origin"),
    ],
)
def test_a_setting_that_is_unsafe_or_wrong_stops_the_start(flags, words):
    done = invoke("run", "--listen", "127.0.0.1:0", "--control", ":0", *flags)
    assert done.returncode == 2
    assert words in done.stderr


def test_a_daemon_guards_http_with_the_token_of_its_control_port(tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    flags = ("--control-token-file", tmp_path / "token", "--allow-origin", "*")
    with Daemon("--http", ":0", *flags) as daemon:
        address = daemon.started["http"]
        assert call(address, "leave").status == 401
        assert call(address, "leave", None, BEARER | {"Origin": PAGE})[:2] == (200, True)
        assert daemon.wait() == 0
