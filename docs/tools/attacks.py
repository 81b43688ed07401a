"""Draws docs/img/attacks.png from the lines that `python -m bench attacks` writes to stderr.

for app in pd pubsub tastes; do python -m bench attacks --peers 300 --app $app 2> $app.jsonl; done
python -m docs.tools.attacks pd.jsonl pubsub.jsonl tastes.jsonl
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

PICTURE = Path(__file__).parents[1] / "img/attacks.png"
TITLES = {"pd": "The dilemma", "pubsub": "pubsub", "tastes": "Tastes"}
ATTACKS = {
    "boasters": "30 % defect and claim a high utility",
    "liars": "30 % also claim to cooperate",
    "dodgers": "10 % lie, except to their latest victim",
    "shifters": "10 % lie, and keep changing host groups",
    "hubs": "10 % gossip only of each other",
    "ghosts": "2 % gossip of invented peers",
    "siege": "10 % besiege",
    "siege-one-host": "30 besiege from one /24",
    "siege-one-48": "30 besiege from one /48",
    "impostors": "30 claim honest peers' host groups",
    "sleepers": "30 cooperate at first",
    "traitors": "10 % besiege, and defect after five games",
    "idlers": "10 % besiege, but never play",
    "ring": "10 % surround ten newcomers, and never defect",
    "accomplices": "3 % cooperate, and recommend 7 % who besiege",
    "squatters": "10 % besiege, but never defect",
}


def shares(path):
    """Return each attack's share of links in per cent, at its worst over the seeds."""
    runs = [json.loads(line) for line in path.read_text().splitlines() if line.startswith("{")]
    return [100 * max(r["hostile links"] for r in runs if r["case"] == name) for name in ATTACKS]


def main(paths):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    labels = [f"{name}: {what}" for name, what in ATTACKS.items()]
    panels = figure.subplots(1, len(paths), sharex=True, sharey=True, squeeze=False)[0]
    for axes, path in zip(panels, paths, strict=True):
        axes.bar_label(axes.barh(labels, shares(path), color="#c4502b"), fmt="%.1f", padding=3)
        axes.set(title=TITLES[path.stem], xlim=(0, 40))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel("The attackers' share of honest peers' links, in per cent", fontsize="medium")
    figure.savefig(PICTURE, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])
