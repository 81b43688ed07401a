"""Who may ask a real daemon: network keys, their rotation, the control token, and their secrecy."""

import json
import signal
import urllib.request
from types import SimpleNamespace

import pytest

from slacerd.client import RemoteError
from slacerd.daemon.secrets import new_network_key
from slacerd.net import query
from tests.support import Daemon, eventually, invoke

TOKEN = "correct-horse-battery-staple"
OLD, NEW = new_network_key(), new_network_key()


@pytest.fixture(scope="module")
def private(tmp_path_factory):
    """Two daemons with a key, of which the first has every secret and logs all that it can."""
    folder = tmp_path_factory.mktemp("private")
    keys, token = folder / "keys", folder / "token"
    keys.write_text(OLD + "\r\n", encoding="utf-16")
    token.write_text(TOKEN + "\n")
    shared = ("--network-key-file", keys, "--rules", "steady", "--m", 0)
    guarded = ("--control-token-file", token, "--data-dir", folder, "--metrics", "127.0.0.1:0")
    with (
        Daemon(*shared, *guarded, "--log-level", "debug") as a,
        Daemon(*shared, "--join", a.address) as b,
    ):
        eventually(b.friends)
        yield SimpleNamespace(a=a, b=b, folder=folder, keys=keys, token=token)


@pytest.fixture
def ask(tmp_path, monkeypatch):
    def ask(daemon, key, timeout=30):
        monkeypatch.setattr(query, "TIMEOUT", timeout)
        (tmp_path / "key").write_text(key or "")
        flags = ("--network-key-file", tmp_path / "key") if key else ()
        return invoke("query", daemon.address, *flags)

    return ask


def reload(private, *keys):
    private.keys.write_text("\n".join(keys))
    for daemon in (private.a, private.b):
        before = len(daemon.logs("network keys reloaded"))
        daemon.popen.send_signal(signal.SIGHUP)
        daemon.until(lambda d=daemon, n=before: len(d.logs("network keys reloaded")) > n)


@pytest.mark.parametrize("key", [None, new_network_key()], ids=["no key", "another key"])
def test_a_query_without_the_key_learns_nothing(private, ask, key):
    refused = private.b.status()["drops"].get("wrong_network", 0)
    result = ask(private.b, key, timeout=0.1)
    assert (result.returncode, result.stdout) == (1, "")
    assert "no answer" in result.stderr
    eventually(lambda: private.b.status()["drops"].get("wrong_network", 0) > refused)
    assert private.b.id in ask(private.b, OLD).stdout


def test_sighup_rotates_the_keys_without_a_restart(private, ask):
    a, b = private.a, private.b
    try:
        for keys in ([OLD, NEW], [NEW, OLD], [NEW]):
            reload(private, *keys)
            assert all(ask(b, key).returncode == 0 for key in keys)
        assert ask(b, OLD, timeout=0.1).returncode == 1
        cycles = b.status()["cycles"]
        eventually(lambda: b.status()["cycles"] > cycles + 2 and b.status()["utility"] == 1)
        eventually(lambda: a.id in b.friends())
    finally:
        reload(private, OLD)


@pytest.mark.parametrize("text", ["", NEW[:-3]], ids=["empty", "cut short"])
def test_a_bad_key_file_at_sighup_leaves_the_keys_as_they_were(private, ask, text):
    a, before = private.a, len(private.a.logs("network keys not reloaded"))
    private.keys.write_text(text)
    a.popen.send_signal(signal.SIGHUP)
    a.until(lambda: len(a.logs("network keys not reloaded")) > before)
    assert ask(a, OLD).returncode == 0
    assert a.call("status", token=TOKEN)["private"]


@pytest.mark.parametrize("control", ["0.0.0.0:0", "[::]:0", "192.0.2.1", "example.test"])
def test_control_beyond_loopback_is_refused_without_a_token(control):
    result = invoke("run", "--control", control)
    assert result.returncode == 2
    assert "add --control-token-file" in result.stderr


@pytest.mark.parametrize("token", [None, TOKEN + "x", TOKEN[:-1]])
@pytest.mark.parametrize("method", ["status", "leave"])
def test_nothing_works_without_the_token(private, method, token):
    with pytest.raises(RemoteError, match="token"):
        private.a.call(method, token=token)
    assert private.a.call("status", token=TOKEN)["id"] == private.a.id


def test_no_secret_is_in_the_log_the_status_the_metrics_or_the_state(private):
    a = private.a
    private.keys.write_text(NEW[:-1])  # Errors are where secrets tend to slip out.
    before = len(a.logs("network keys not reloaded"))
    a.popen.send_signal(signal.SIGHUP)
    a.until(lambda: len(a.logs("network keys not reloaded")) > before)
    with pytest.raises(RemoteError):
        a.call("status", token=TOKEN + "x")
    status = invoke(
        "status", "--control", a.control, "--control-token-file", private.token, "--json"
    )
    assert json.loads(status.stdout)["id"] == a.id
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{a.started['metrics']}/metrics") as response:
        metrics = response.read().decode()
    eventually((private.folder / "state.json").exists)
    shown = status.stdout + a.stderr + metrics + (private.folder / "state.json").read_text()

    assert TOKEN not in shown
    for key in (OLD, NEW, (private.folder / "identity.key").read_text()):
        digits = key.partition(":")[2][:16]
        assert digits not in shown
        assert repr(bytes.fromhex(digits))[2:-1] not in shown.replace("\\\\", "\\")
