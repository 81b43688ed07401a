"""What --help shows."""

import pytest

from slacerd.cli import COMMANDS
from tests.support import invoke

NAMES = [command.split(":")[1] for commands in COMMANDS.values() for command in commands]


@pytest.mark.parametrize("command", ["", *NAMES, "share list", "share search", "share get"])
def test_every_command_has_help_in_which_a_switch_takes_no_value(command):
    result = invoke(*command.split(), "-h")
    assert (result.returncode, result.stderr) == (0, "")
    assert f"slacerd {command}" in result.stdout
    assert "<bool>" not in result.stdout
