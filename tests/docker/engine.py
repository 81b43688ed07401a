"""Docker, for the tests."""

import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def docker(*arguments):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.strip()


def works(*command):
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def leftovers(label):
    """The containers and networks with this label."""
    which = ("--quiet", "--filter", f"label={label}")
    return docker("ps", "--all", *which).split() + docker("network", "ls", *which).split()
