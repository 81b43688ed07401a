import gzip
import json
import socket
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from slacerd.control.http import server
from slacerd.errors import SlacerdError
from slacerd.lab.dashboard.history import History
from tests.lab.dashboard.runs import add, dashboard, get, promtool, samples, spread, tribes


@pytest.fixture(scope="module")
def url():
    with dashboard(spread()) as url:
        yield url


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("POST", "", 405), ("DELETE", "history.json", 405), ("GET", "../server.py", 404)],
)
def test_only_its_own_pages_are_served_and_only_to_read(url, method, path, status):
    with pytest.raises(HTTPError) as refusal:
        get(url + path, method=method)
    with refusal.value:
        assert refusal.value.code == status


def test_a_frame_is_compressed_only_for_those_who_ask(url):
    plain = get(url + "frame.json?serial=3")
    assert json.loads(plain)["cycle"] == 2
    packed = get(url + "frame.json?serial=3", headers={"accept-encoding": "gzip"})
    assert gzip.decompress(packed) == plain


@pytest.mark.parametrize("serial", ["99", "-1", "", "x", "%ff", "9" * 5000], ids=lambda s: s[:3])
def test_a_frame_that_is_not_kept_is_null(url, serial):
    assert get(f"{url}frame.json?serial={serial}") == b"null"


def test_a_page_from_an_earlier_run_is_sent_everything(url):
    whole = json.loads(get(url + "history.json?run=earlier&after=5"))
    rest = json.loads(get(f"{url}history.json?run={whole['run']}&after=5"))
    assert (len(whole["moments"]), len(rest["moments"])) == (7, 2)


@pytest.mark.parametrize(
    "junk",
    [b"\x16\x03\x01\x02\x00\r\n\r\n", b"GET /\xff HTTP/9\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\n"],
)
def test_what_is_not_http_ends_only_its_own_connection(url, junk, capfd):
    with connect(url) as client:
        client.sendall(junk)
        client.shutdown(socket.SHUT_WR)
        assert b"200" not in client.makefile("rb").read()
    assert get(url + "healthz") == b"ok\n"
    assert "Traceback" not in "".join(capfd.readouterr())


def test_a_client_that_stalls_is_dropped(monkeypatch):
    monkeypatch.setattr(server, "DEADLINE", 0.05)
    with dashboard(History({})) as url, connect(url) as client:
        assert client.recv(1) == b""


def test_a_port_in_use_is_one_line(url):
    taken = dashboard(History({}), urlsplit(url).port)
    with pytest.raises(SlacerdError, match="the port is in use"), taken:
        pass


def test_metrics_follow_the_latest_snapshot_and_leave_out_what_is_unknown():
    history = History({})
    with dashboard(history) as url:
        assert list(samples(get(url + "metrics"))) == ["slacerd_swarm_snapshot_age_seconds"]
        add(history, tribes(1), tribes(2, cooperating=30, answered=58))
        found = samples(get(url + "metrics"))
    assert found["slacerd_swarm_cooperation_ratio"] == 0.5
    assert found["slacerd_swarm_ccp_ratio"] == pytest.approx(9 / 59)
    assert found["slacerd_swarm_peers_answered"] == 58
    assert "slacerd_swarm_timer_lag_cycles" not in found


@pytest.mark.system
def test_promtool_accepts_every_metric_of_the_collector():
    history = add(History({}), tribes(1, asked=60, answered=60, spread=0.1, lag=0.1, drops=1))
    honest = {"honest_cooperation": 1, "honest_ccp": 1, "honest_only_component": 1}
    history.moments[0].measures.update(honest, liar_links=0, hostile_samples=0)
    with dashboard(history) as url:
        text = get(url + "metrics")
    assert len(samples(text)) == 21
    assert promtool(text) == (0, "")
