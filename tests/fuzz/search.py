"""Fuzz searches and rooms. The input is a script for honest peers and a liar. It opens no socket.

pip install atheris
python -m tests.fuzz.search -max_total_time=600
"""

import sys

import atheris

with atheris.instrument_imports(include=["slacerd"]):
    from tests.protocol.properties import LyingNeighbour


@atheris.instrument_func
def test_one_input(script: bytes) -> None:
    LyingNeighbour(script).run()


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-max_len=1024", "-len_control=0"], test_one_input)
    atheris.Fuzz()
