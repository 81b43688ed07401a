"""`slacerd export`: a snapshot as GraphML."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from slacerd.cli.measure import SnapshotFile, snapshots_in
from slacerd.errors import InputError, SlacerdError

if TYPE_CHECKING:
    from slacerd.lab.analysis.snapshot import Snapshot


def export(
    file: SnapshotFile,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write here. Default: standard output."),
    ] = None,
    at: Annotated[
        float | None,
        typer.Option(metavar="CYCLE", help="Take the snapshot of this cycle. Default: the last."),
    ] = None,
) -> None:
    """Write a snapshot as GraphML, for Gephi and networkx."""
    from slacerd.lab.analysis.graphml import graphml
    from slacerd.lab.analysis.snapshot import read_last_snapshot

    file = snapshots_in(file)
    snapshot = read_last_snapshot(file) if at is None else _snapshot_at(file, at)
    lines = (line.encode() for line in graphml(snapshot))
    if out is None:
        sys.stdout.buffer.writelines(lines)
        return
    try:
        if out.exists() and out.samefile(file):
            raise InputError(f"--out {out} would overwrite the snapshots; name another file")
        with out.open("wb") as stream:
            stream.writelines(lines)
    except OSError as error:
        raise SlacerdError(f"cannot write {out}: {error.strerror}") from None


def _snapshot_at(file: Path, cycle: float) -> "Snapshot":
    from slacerd.lab.analysis.snapshot import read_snapshots

    cycles = []
    for snapshot in read_snapshots(file):
        if snapshot.cycle == cycle:
            return snapshot
        cycles.append(snapshot.cycle)
    nearest = min(cycles, key=lambda other: abs(other - cycle))
    raise InputError(f"{file} has no snapshot of cycle {cycle:.15g}; try --at {nearest:.15g}")
