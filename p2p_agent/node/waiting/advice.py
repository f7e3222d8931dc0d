"""What a run on slow links is told, by a node and by the collector alike."""

from collections.abc import Sequence

from p2p_agent.errors import InputError
from p2p_agent.node.waiting.stopwatch import Times
from p2p_agent.settings.peers import Peers

_LONG_S = 5.0
_NOTABLE = 1 / 3  # of the time spent waiting, and of the waits that links account for
_AIM = 0.25  # seconds of waiting for each of arithmetic
_STEPS = (2, 5, 10, 25, 50, 100, 250, 500)
_LEAST_ROUNDS = 20  # that more local steps must leave
_BITS = 4
_DENSE = 5  # neighbors


def waiting_share(nodes: Sequence[Times]) -> float:
    """The least of any node. What the others wait beyond that, they wait for it."""
    return min((times.waiting_share for times in nodes), default=0.0)


def on_slow_links(peers: Peers, nodes: Sequence[Times]) -> str | None:
    """One line, if links hold up these nodes."""
    if (share := waiting_share(nodes)) < _NOTABLE:
        return None
    least = min(nodes, key=lambda times: times.waiting_share)
    worst = max(nodes, key=lambda times: times.links_s / times.barrier_s)
    paced = least.timed_s < 1.5 * least.timed_rounds * peers.network.min_round_s
    if paced or least.timed_s < _LONG_S or worst.links_s < _NOTABLE * worst.barrier_s:
        return None
    text = f"{share:.0%} of the time goes on waiting for slow links"
    keys = _remedies(peers, share, worst)
    return f"{text}; try {'; '.join(keys)}" if keys else text


def _remedies(peers: Peers, share: float, worst: Times) -> list[str]:
    algorithm, keys = peers.algorithm, []
    waits, delay = share / max(1e-6, 1 - share), worst.timed_rounds * worst.delay_s
    sized = max(0.0, 1 - delay / worst.barrier_s)  # the part of the waits that grows with bytes
    long = worst.transfer_s > 0 and sized > _NOTABLE and not peers.privacy
    if long and algorithm.bits is None and _allows(peers, bits=_BITS):
        keys.append(f"algorithm.bits = {_BITS}")
        waits *= 1 - sized * (1 - _BITS / (8 * peers.problem.precision.itemsize))
    now = algorithm.local_steps
    total = now * peers.rounds
    fitting = [steps for steps in _STEPS if now < steps <= total / _LEAST_ROUNDS]
    if peers.problem.steps_locally and fitting and waits > _AIM:
        steps = next((steps for steps in fitting if steps >= now * waits / _AIM), fitting[-1])
        if _allows(peers, local_steps=steps):
            keys.append(f"algorithm.local_steps = {steps} with rounds = {-(-total // steps)}")
    screens = algorithm.forgers or algorithm.kind in ("trimmed-mean", "median")
    if long and not screens and (most := max(map(len, peers.graph.values()))) >= _DENSE:
        keys.append(f"a graph with fewer neighbors than {most}")
    return keys


def _allows(peers: Peers, **keys: int) -> bool:
    try:
        peers.replace(algorithm=peers.algorithm.model_dump() | keys).check_use(len(peers.graph))
    except InputError:
        return False
    return True
