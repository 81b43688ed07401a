"""A peer that was meant to be private never runs in public."""

import pytest

from slacerd.daemon.secrets import encode_key
from tests.support import Daemon, invoke

KEY = encode_key("network", bytes(range(32)))
RUN = ("run", "--listen", "127.0.0.1:0", "--control", "127.0.0.1:0")


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "key").write_text(KEY)
    return tmp_path / "key"


@pytest.fixture
def unable_to_start(monkeypatch):
    monkeypatch.setattr("trio.run", lambda *_: pytest.fail("it would have run in public"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("SLACERD_NETWORK_KEY", KEY),
        ("SLACERD_NETWORK_KEY", ""),
        ("SLACERD_NETWORK_KEY_FILE", ""),
        ("SLACERD_NETWORK_KEY_FILE", " "),
        ("SLACERD_NETWORK_KEYFILE", "/etc/key"),
        ("SLACERD_NETWROK_KYE_FILE", "/etc/key"),
        ("SLACERD_KEY_FILE", "/etc/key"),
        ("SLACERD_PRIVATE", "1"),
        ("SLACERD_X", KEY),
        ("SLACER_NETWORK_KEY_FILE", "/etc/key"),
        ("SLCAERD_NETWORK_KEY_FILE", "/etc/key"),
        ("slacerd_network_key_file", "/etc/key"),
        ("SLACERD_CONFIG_FILE", "/etc/peer.toml"),
    ],
)
def test_a_variable_that_fails_to_give_the_key_is_refused(
    name, value, monkeypatch, unable_to_start
):
    monkeypatch.setenv(name, value)
    for command in (RUN, ("swarm", "--peers", 2), ("collect", "--join", "127.0.0.1:1")):
        done = invoke(*command)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert name in done.stderr
        assert "public network" in done.stderr
        assert KEY[-20:] not in done.stderr


@pytest.mark.parametrize("flag", ["--network-key-file", "--config"])
def test_a_flag_whose_value_came_out_empty_is_refused(flag, unable_to_start):
    done = invoke(*RUN, flag, "")
    assert (done.returncode, flag in done.stderr) == (2, True)


@pytest.mark.parametrize("text", ["", "\n", f"# {KEY}\n"])
def test_a_file_without_a_key_is_refused(text, key_file, unable_to_start):
    key_file.write_text(text)
    assert "holds no key" in invoke(*RUN, "--network-key-file", key_file).stderr


def test_other_variables_do_not_stop_a_public_peer():
    env = {"SLACK_KEY": "x", "SLACERD_CYLCE": 1, "SLACERD_CONTROL_TOKEN": KEY, "MY_KEY": KEY}
    with Daemon(env=env | {"SLACERD_KEYS_SERVICE_HOST": "127.0.0.1"}) as daemon:
        assert daemon.started["private"] is daemon.status()["private"] is False
        assert KEY not in daemon.stderr


def test_a_private_peer_says_so_and_its_directory_is_refused_without_the_key(key_file, tmp_path):
    folder = ("--data-dir", tmp_path / "data")
    with Daemon(*folder, "--network-key-file", key_file, env={"SLACERD_KEY": "x"}) as private:
        assert private.started["private"] is private.status()["private"] is True
    done = invoke(*RUN, *folder)
    assert (done.returncode, "add --network-key-file" in done.stderr) == (2, True)
    (tmp_path / "data/private.json").unlink()
    with Daemon(*folder) as public:
        assert (public.id, public.started["private"]) == (private.id, False)
