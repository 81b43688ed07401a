"""Measures as plain text, for every command that ends with some."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from slacerd.analysis.measures import Measures


def show_measures(measures: "Measures") -> str:
    """Aligned lines of label and value, with no final newline."""
    sampled = " (sampled)" if measures["paths_sampled"] else ""

    def hops(length: float | None) -> str:
        return "none" if length is None else f"{length:.2f}{sampled}"

    rows = {
        "peers": f"{measures['peers']:,}",
        "cooperation": f"{measures['cooperation']:.1%}",
        "CCP": f"{measures['ccp']:.3f}",
        "cooperative path length": hops(measures["ccpl"]),
        "path length": hops(measures["path_length"]),
        "largest component": f"{measures['largest_component']:.1%}",
        "clustering": f"{measures['clustering']:.3f}",
        "mean degree": f"{measures['mean_degree']:.1f}",
        "one-sided links": f"{measures['one_sided_links']:,}",
    }
    if "liar_links" in measures:
        rows["honest cooperation"] = f"{measures['honest_cooperation']:.1%}"
        rows["honest CCP"] = f"{measures['honest_ccp']:.3f}"
        rows["links to liars"] = f"{measures['liar_links']:.1%}"
    return "\n".join(f"{label:<25}{value}" for label, value in rows.items())
