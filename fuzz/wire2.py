"""Fuzz wire 2's handshake, paths and choice of wire: the input is a script for the network between
two envelopes, and its first byte picks the wires that they speak. It opens no socket.

pip install atheris
python -m fuzz.wire2 -max_total_time=600
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["slacerd"]):
    from tests.wire.properties import CONVERSATION_2, PAIRINGS, Play


@atheris.instrument_func
def test_one_input(script: bytes) -> None:
    Play(script[1:], PAIRINGS[sum(script[:1]) % len(PAIRINGS)]).run()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number in range(len(PAIRINGS)):
            Path(corpus, f"conversation-{number}").write_bytes(bytes([number]) + CONVERSATION_2)
        atheris.Setup([*sys.argv, "-max_len=256", "-len_control=0", corpus], test_one_input)
        atheris.Fuzz()
