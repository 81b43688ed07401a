"""Settings that are valid, but will not do what their user hopes."""

import sys

import pytest

from slacerd.apps.dilemma import Dilemma
from slacerd.apps.loader import GROUPS
from slacerd.daemon.advice import settings_without_effect
from tests.promises.commands import commands, settings
from tests.support import Daemon, invoke

SIM = ("sim", "--peers", 4, "--cycles", 1, "--until", "never", "--rules", "steady")


class Variant(Dilemma):
    name = "variant"


def warnings(*arguments):
    done = invoke(*arguments)
    assert done.returncode == 0, done.stderr
    return [line[9:] for line in done.stderr.splitlines() if line.startswith("warning: ")]


@pytest.mark.parametrize(
    ("flags", "missing"),
    [
        ("--share-hops 2", "--app share"),
        ("--aspiration 2", "--app external"),
        ("--temptation 1.5 --app external", "--app pd"),
        ("--w 0.5 --no-rewire", "--rewire"),
        ("--jitter 0.1 --delay 0", "--delay"),
    ],
)
def test_a_setting_without_effect_names_the_missing_flag(flags, missing):
    assert warnings(*SIM, *flags.split()) == [f"{flags.split()[0]} has no effect without {missing}"]


@pytest.mark.parametrize(
    "flags",
    [
        "--temptation 1.5 --w 0.5 --jitter 0.1",
        "--share-hops 2 --app pd --app share",
        "--aspiration 2 --app external:chat",
        f"--temptation 1.5 --app {__name__}:Variant",
    ],
)
def test_a_setting_with_effect_passes_in_silence(flags):
    assert warnings(*SIM, *flags.split()) == []


def test_settings_from_a_program_get_the_same_warnings():
    given = {"app": ("external",), "aspiration": 2.0, "share_hops": 2}
    expected = ["--share-hops has no effect without --app share"]
    assert settings_without_effect(GROUPS, given) == expected


def test_every_setting_that_needs_a_flag_names_one_that_its_command_has():
    for options in map(settings, commands().values()):
        assert [n for n, o in options.items() if o.declared.needs and not o.needs(options)] == []


def test_a_daemon_logs_its_warnings_and_shows_them_in_status(tmp_path):
    (file := tmp_path / "peer.toml").write_text("aspiration = 2\nseed = 1\nwait_for_daemon = 5")
    flags = ("--share-folder", "x", "--allow-host", "a.example", "--rules", "steady")
    with Daemon(*flags, "--config", file, env={"SLACERD_UNTIL": "never"}) as daemon:
        shown = invoke("status", "--control", daemon.control).stdout
        assert "--share-folder has no effect without --app share" in shown
        assert "--allow-host has no effect without --metrics" in shown
        assert f"aspiration in {file} has no effect without --app external" in shown
        assert f"use seed in {file}, SLACERD_UNTIL" in shown
        daemon.until(lambda: len(daemon.logs("check the settings")) == 4)


def test_an_empty_configuration_file_gets_a_warning(tmp_path):
    (tmp_path / "empty").touch()
    (warning,) = warnings(*SIM, "--config", tmp_path / "empty")
    assert "holds no settings" in warning


@pytest.mark.parametrize("command", [("sim",), ("swarm", "--cycle", 0.2)], ids=lambda c: c[0])
def test_a_small_experiment_under_the_papers_rule_names_steady_first_and_last(command):
    first, *_, last = invoke(*command, "--peers", 30, "--cycles", 2).stderr.splitlines()
    for line in (first, last):
        assert "hundreds of peers" in line
        assert "--rules steady" in line
    assert "--cycles" not in last


def test_a_large_experiment_gets_no_such_warning():
    assert warnings("sim", "--peers", 200, "--cycles", 1, "--until", "never") == []


def test_a_daemon_under_the_papers_rule_warns_until_it_has_heard_of_enough_peers():
    lower = "import slacerd.daemon.advice as a, slacerd.cli as c; a.ENOUGH_PEERS = 3; c.main()"
    with Daemon(command=(sys.executable, "-c", lower)) as daemon:
        (warning,) = daemon.status()["warnings"]
        assert "--rules steady" in warning
        daemon.until(lambda: warning in daemon.stderr)
        with Daemon("--join", daemon.address, "--peers", 2, "--rules", "steady") as others:
            daemon.until(lambda: daemon.status()["warnings"] == [])
            assert others.status()["warnings"] == []
