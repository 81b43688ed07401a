"""The settings that every experiment has, and the plan that they add up to."""

from dataclasses import dataclass
from pathlib import Path

from slacerd.errors import InputError
from slacerd.settings import Settings, setting


@dataclass(frozen=True)
class Experiment(Settings):
    peers: int = setting(500, "How many peers to start.", low=2, high=10_000_000)
    strategy: str | None = setting(
        None, "The strategy that all start with. Default: defecting.", metavar="NAME"
    )
    seed: int = setting(0, "Seed of every random choice.", low=0, high=2**32 - 1)
    cycles: int = setting(300, "Stop after this many cycles.", metavar="MAX", low=1)
    until: str = setting(
        "0.98", "Stop once this share of peers cooperates.", metavar="SHARE|never"
    )
    every: int = setting(1, "Cycles between snapshots.", metavar="CYCLES", low=1)
    scenario: Path | None = setting(None, "A TOML file of events, by cycle.", metavar="FILE")
    liars: float = setting(
        0.0, "Share of peers that defect and claim otherwise.", metavar="SHARE", low=0, high=0.9
    )
    out: Path | None = setting(None, "Write snapshots, measures and a report here.", metavar="DIR")

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            valid = self.goal is None or 0 < self.goal <= 1
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f"--until must be above 0 and at most 1, or never; not {self.until!r}")

    @property
    def goal(self) -> float | None:
        return None if self.until == "never" else float(self.until)
