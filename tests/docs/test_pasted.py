"""The manual's blocks that start a daemon, pasted into a shell on a host of their own.

Nothing in them is changed, and no wait is added.
"""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.daemon.hosts import hosts
from tests.docs.pages import ROOT, code, command_lines
from tests.promises.commands import commands, flags
from tests.support import Process

IN_BACKGROUND = re.compile(r"slacerd run .*&\s*(#.*)?$", re.MULTILINE)
BLOCKS = [piece for piece in code("sh") if IN_BACKGROUND.search(piece.text)]
TUTORIAL = "examples/spam.py"


@contextmanager
def pasted(text, home):
    (home / "examples").symlink_to(ROOT / "examples")
    env = {"HOME": home, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with hosts("10.0.0.5/24") as (host,):
        with host.entered():
            shell = Process("-ec", f"cd\n{text}", command=("bash",), env=env)
        with shell:
            yield shell


@pytest.mark.system
def test_the_sidecar_tutorial(tmp_path):
    (block,) = (piece.text for piece in code("sh") if TUTORIAL in piece.text)
    with pasted(block, tmp_path) as shell:
        shell.until(lambda: "offer is spam, says" in shell.stdout)
        assert (tmp_path / "bob/suspect/offer").exists()
        assert "Traceback" not in shell.stderr


@pytest.mark.system
@pytest.mark.parametrize(
    "piece", [piece for piece in BLOCKS if TUTORIAL not in piece.text], ids=lambda p: p.page.name
)
def test_every_command_of_a_block_succeeds(piece, tmp_path):
    with pasted(piece.text, tmp_path) as shell:
        assert shell.wait() == 0


def test_no_block_asks_a_daemon_that_it_left_in_the_foreground():
    askers = {name[0] for name, one in commands().items() if "--wait-for-daemon" in flags(one)}
    stuck = []
    for piece in code("sh"):
        names = [words[0] for words in command_lines(piece)]
        if "run" in names and {"query", *askers} & set(names) and piece not in BLOCKS:
            stuck.append((piece.page.name, piece.text))
    assert stuck == []
