"""How large is a plain install, and does it work far from the checkout?

    python -m bench install [--python PYTHON]... [--source wheel|git]...

For each Python and source it makes a new environment and installs slacerd, with every dependency
from a wheel. There it runs a small swarm, and passes a message between two daemons. The git source
is the last commit. It prints one JSON document, and fails if a step does or the size is over LIMIT.
"""

import contextlib
import json
import os
import socket
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bench import ROOT, Figures, say
from bench.rig.steps import Failed, conclude, run, running

LIMIT = 150_000_000  # Bytes.
SWARM = ("--peers", "30", "--rules", "steady", "--cycle", "0.5", "--cycles", "400", "--json")
IMPORT_ALL = """
import importlib, pathlib, slacerd
package = pathlib.Path(slacerd.__file__).parent
for file in package.rglob("[!_]*.py"):
    name = ".".join(file.relative_to(package.parent).with_suffix("").parts)
    elsewhere = ("slacerd.lab.paper.", "slacerd.lab.sim.cycle.", "slacerd.common.system.windows")
    if not name.startswith(elsewhere):
        importlib.import_module(name)
"""
PATIENT = ("--wait-for-daemon", "60")


class Source(StrEnum):
    wheel = "wheel"
    git = "git"


def install(python: str, requirement: str, venv: Path) -> Figures:
    """The sizes are of all that pip added, with the bytecode that it compiled."""
    run(python, "-m", "venv", venv)
    before = set(venv.rglob("*"))
    run(venv / "bin/pip", "install", "--only-binary=:all:", "--compile", requirement)
    added = [path for path in venv.rglob("*") if path not in before]
    return {
        "python": run(venv / "bin/python", "--version").split()[-1],
        "bytes": sum(path.lstat().st_size for path in added if path.is_file()),
        "bytes_on_disk": sum(path.lstat().st_blocks * 512 for path in added),
    }


def use_the_rest(venv: Path) -> None:
    """Nothing but the cycle engine and the paper's figures may need more than a plain install."""
    run(venv / "bin/python", "-c", IMPORT_ALL)
    slacerd, out = venv / "bin/slacerd", venv / "out"
    brief = ("--peers", "20", "--cycles", "3", "--until", "never")
    run(slacerd, "sim", "--engine", "event", *brief, "--out", out)
    run(slacerd, "measure", out)
    run(slacerd, "export", out)


def run_swarm(slacerd: Path) -> Figures:
    summary = json.loads(run(slacerd, "swarm", *SWARM))
    if summary["cooperation"] < 0.98:
        raise Failed(f"the swarm did not come to cooperate: {summary}")
    return {name: summary[name] for name in ("peers", "cooperation", "ccp")}


def pass_message(slacerd: Path) -> str:
    seed, sender, receiver = _free_addresses(3)
    daemon = (slacerd, "run", "--app", "pubsub", "--cycle", "0.5")
    joining = ("--listen", "127.0.0.1:0", "--join", seed)
    with (
        running(*daemon, "--listen", seed, "--control", sender, log=Path("sender.log")),
        running(*daemon, *joining, "--control", receiver, log=Path("receiver.log")),
    ):
        run(slacerd, "publish", "room", "hello", "--control", sender, *PATIENT)
        reading = ("room", "--earlier", "--count", "1", "--control", receiver)
        heard = run(slacerd, "subscribe", *reading, *PATIENT)
    if "hello" not in heard:
        raise Failed(f"the subscriber printed {heard!r}")
    return heard


def _free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


def measure(pythons: list[str], sources: list[Source]) -> Figures:
    os.environ.pop("PYTHONPATH", None)
    pythons = [os.path.abspath(one) if os.sep in one else one for one in pythons]
    commit, rows = run("git", "-C", ROOT, "rev-parse", "HEAD"), []
    with tempfile.TemporaryDirectory(prefix="slacerd-install-") as name, contextlib.chdir(name):
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        requirements = {
            Source.wheel: str(next(Path(name).glob("*.whl"))),
            Source.git: f"git+{ROOT.as_uri()}@{commit}",
        }
        for python in pythons:
            for source in sources:
                say(f"== {python}, from {source}")
                venv = Path(name, f"venv-{len(rows)}")
                row = {"source": source, **install(python, requirements[source], venv)}
                if row["bytes"] > LIMIT:
                    raise Failed(f"the install is over {LIMIT:,} bytes: {row}")
                row["swarm"] = run_swarm(venv / "bin/slacerd")
                row["message"] = pass_message(venv / "bin/slacerd")
                use_the_rest(venv)
                rows.append(row)
    return {"commit": commit, "installs": rows}


def main(
    python: Annotated[list[str] | None, typer.Option(help="Default: this one.")] = None,
    source: Annotated[list[Source] | None, typer.Option(help="Default: both.")] = None,
) -> None:
    conclude(lambda: measure(python or [sys.executable], source or list(Source)))
