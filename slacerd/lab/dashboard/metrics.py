"""The latest snapshot as Prometheus metrics. What was not measured is left out, never zero."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from slacerd.lab.dashboard.history import History

# Each figure of a moment, with its name after slacerd_swarm_ and its help.
GAUGES = {
    "cycle": ("cycle", "The cycle of the latest snapshot."),
    "peers": ("peers", "Peers in the latest snapshot."),
    "cooperation": ("cooperation_ratio", "Share of peers that cooperate."),
    "ccp": ("ccp_ratio", "Share of pairs that are linked or joined through cooperators."),
    "largest_component": ("largest_component_ratio", "Share of peers in the largest component."),
    "clustering": ("clustering_ratio", "Mean local clustering coefficient."),
    "path_length": ("path_length_hops", "Mean shortest path."),
    "ccpl": ("cooperative_path_length_hops", "Mean shortest path through cooperators."),
    "mean_degree": ("mean_links", "Mean links per peer."),
    "one_sided_links": ("one_sided_links", "Links that only one end lists."),
    "honest_cooperation": ("honest_cooperation_ratio", "Share of honest peers that cooperate."),
    "honest_ccp": ("honest_ccp_ratio", "CCP among honest peers."),
    "honest_only_component": (
        "honest_only_component_ratio",
        "Share of honest peers in the largest component over links between them.",
    ),
    "hostile_samples": ("hostile_samples_ratio", "Share of honest peers' samples that are cheats."),
    "liar_links": ("liar_links_ratio", "Share of honest peers' links that lead to liars."),
    "delivery": ("delivery_ratio", "Share of the messages that honest peers have got."),
    "bodies_per_delivery": ("bodies_per_delivery", "Whole messages received for each delivery."),
    "delay_median": ("median_delay_cycles", "Median time from publishing to delivery."),
    "asked": ("peers_asked", "Peers that were asked for the latest snapshot."),
    "answered": ("peers_answered", "Peers that answered."),
    "spread": ("snapshot_spread_cycles", "How far apart the peers took their records."),
    "lag": ("timer_lag_cycles", "How late the peers' timers fire."),
    # A gauge, since the sum falls when a peer leaves and takes its count along.
    "drops": ("dropped_messages", "Messages dropped so far by the peers that answered."),
}


class SwarmMetrics(Collector):
    def __init__(self, history: History) -> None:
        self._history = history

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "slacerd_swarm_snapshot_age_seconds",
            "Time since the latest snapshot, or since the start if there is none.",
            self._history.age,
        )
        moments = self._history.moments
        figures = moments[-1].figures() if moments else {}
        for key, (name, help) in GAUGES.items():
            if figures.get(key) is not None:
                yield GaugeMetricFamily(f"slacerd_swarm_{name}", help, figures[key])
