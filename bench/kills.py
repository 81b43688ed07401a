"""Does a daemon that is killed at any moment keep its identity and its state?

    python -m bench.kills [--quick]

The daemon packs four peers that change strategy all the time, so it is often writing. Every fifth
start is in a new directory, and is killed while it makes its identities.
"""

import json
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from random import Random
from typing import Any

from slacerd.daemon.store import DataDir
from slacerd.wire.identity import Identity
from tests.support import Daemon, eventually

PEERS = 4
RESTLESS = ("--peers", PEERS, "--m", 0.5)


def kill_at_random(folder: Path, longest: float, rng: Random) -> None:
    daemon = Daemon("--data-dir", folder, *RESTLESS, cycle=0.02)
    try:
        # Before it takes the directory it is only importing, and there is nothing to lose.
        lock = folder / "lock"
        while not (lock.exists() and f" {daemon.pid} " in lock.read_text()):
            assert daemon.popen.poll() is None, daemon.stderr
            time.sleep(0.001)
        time.sleep(rng.uniform(0, longest))
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL, daemon.stderr
    finally:
        daemon.__exit__(None, None, None)


def inspect(folder: Path, ids: dict[Path, str], counts: Counter[str]) -> None:
    with DataDir(folder) as store:
        for index in range(PEERS):
            path = folder / (f"identity-{index}.key" if index else "identity.key")
            if path.exists():
                id = Identity(store.identity(index)).id.hex()  # Raises if it is damaged.
                counts["identities_lost"] += ids.setdefault(path, id) != id
            else:
                counts["identities_lost"] += path in ids
            counts["states_read"] += bool(store.load(index).strategies)
    counts["states_unreadable"] += len(list(folder.glob("*.damaged")))


def measure(kills: int) -> dict[str, Any]:
    rng, counts = Random(0), Counter[str]()
    ids: dict[Path, str] = {}
    with tempfile.TemporaryDirectory() as root:
        for number in range(kills):
            folder, began = Path(root, str(number // 5)), time.time()
            kill_at_random(folder, 1.5 if number % 5 else 0.02, rng)
            inspect(folder, ids, counts)
            drafts = [path for path in folder.glob("*.new") if path.stat().st_mtime > began]
            counts["killed_while_writing"] += bool(drafts)
        with Daemon("--data-dir", folder, *RESTLESS) as daemon:
            counts["identities_lost"] += daemon.id != ids.get(folder / "identity.key", daemon.id)
            eventually(daemon.friends)
    return {"kills": kills, "identities": len(ids), **counts}


if __name__ == "__main__":
    result = measure(3 if "--quick" in sys.argv else 100)
    print(json.dumps(result))
    sys.exit(bool(result["identities_lost"] or result["states_unreadable"]))
