"""`/metrics`: the run in Prometheus's text format."""

import math
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from orchestrator.monitor.reading.curves import TITLES
from orchestrator.monitor.reading.watcher import Watcher

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MAX_LABELLED = 1000  # agents or nodes; past that, a series for each would swamp a Prometheus
_NODE_COUNTERS = {
    "waited_s": ("waited_seconds", "Time spent at the barrier."),
    "sent_messages": ("sent_messages", "Messages sent to neighbors."),
    "sent_bytes": ("sent_bytes", "Bytes sent to neighbors."),
}
_AGENT_GAUGES = {
    "error": ("error", "Distance to the optimum, or else to the agents' mean."),
    "norm": ("gradient_norm", "Norm of the gradient estimator."),
    "threshold": ("clip_threshold", "The clip threshold."),
    "clipped": ("clipped_ratio", "Share of rounds clipped."),
    "suspect": ("suspect", "1 if the agent looks poisoned."),
    "faults": ("faults", "Rounds with no usable gradient."),
}


def exposition(watcher: Watcher) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Run(watcher))
    return generate_latest(registry)


class _Run(Collector):
    def __init__(self, watcher: Watcher) -> None:
        self._watcher, self._status = watcher, watcher.status

    def collect(self) -> Iterator[Metric]:
        yield from self._whole()
        if len(self._status.nodes) <= _MAX_LABELLED:
            yield from self._nodes()
        if len(self._status.ids) <= _MAX_LABELLED:
            yield from self._agents()

    def _whole(self) -> Iterator[Metric]:
        status = self._status
        about = {
            "name": self._watcher.title,
            "algorithm": status.algorithm,
            "status": status.status,
        }
        yield InfoMetricFamily("p2p_run", "What is run, and how it stands.", about)
        for name, meaning, value in (
            ("round", "The slowest live node's round.", status.round),
            ("rounds", "Rounds to do in all.", status.rounds),
            ("rounds_per_second", "The recent rate.", status.rounds_per_second),
            ("updated_timestamp_seconds", "When the collector last wrote.", status.updated),
            ("suspects", "Agents that look poisoned.", len(status.having("suspect"))),
            ("attacked", "Agents that the experiment attacks.", len(status.attacked)),
        ):
            yield GaugeMetricFamily(f"p2p_{name}", meaning, value)
        for name in sorted(TITLES.keys() & status.metrics.keys()):
            latest = status.metrics[name]
            meaning = f"The latest {TITLES[name]}."
            yield GaugeMetricFamily(f"p2p_{name}", meaning, math.nan if latest is None else latest)
        counts = Counter(dict.fromkeys(("running", "waiting", "slow", "silent", "lost"), 0))
        for node in status.nodes:
            counts[self._watcher.state(node)] += len(node.agents)
        family = GaugeMetricFamily("p2p_agents", "Agents in each state.", labels=["state"])
        for state, count in counts.items():
            family.add_metric([state], count)
        yield family

    def _nodes(self) -> Iterator[Metric]:
        nodes = {str(node.agents[0]): node for node in self._status.nodes}
        rounds = GaugeMetricFamily("p2p_node_round", "The node's round.", labels=["node"])
        for label, node in nodes.items():
            rounds.add_metric([label], node.round)
        yield rounds
        for key, (name, meaning) in _NODE_COUNTERS.items():
            family = CounterMetricFamily(f"p2p_node_{name}", meaning, labels=["node"])
            for label, node in nodes.items():
                family.add_metric([label], node.numbers.get(key, 0))
            yield family

    def _agents(self) -> Iterator[Metric]:
        for key, (name, meaning) in _AGENT_GAUGES.items():
            family = GaugeMetricFamily(f"p2p_agent_{name}", meaning, labels=["agent"])
            for agent, value in zip(self._status.ids, self._status.column(key), strict=True):
                if value is not None:
                    family.add_metric([str(agent)], value)
            yield family
