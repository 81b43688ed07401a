import sys

import pytest

from tests.support import Process


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
def test_a_hundred_peers_leave_nothing_behind(loop):
    python = (sys.executable, "-W", "error", "-m", "tests.embed.hundred")
    with Process(loop, command=python) as program:
        assert (program.wait(), program.stdout) == (0, "{}\n")
        assert "Warning" not in program.stderr
        assert "Traceback" not in program.stderr
