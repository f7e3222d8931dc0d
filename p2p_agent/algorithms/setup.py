"""What schedules and judges are built from."""

from collections.abc import Callable
from typing import NamedTuple

from p2p_agent.algorithms.gossip import Gossip
from p2p_agent.algorithms.optimizer import Optimizer
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph


class Setup(NamedTuple):
    settings: Descent
    state: State
    votes: Gossip
    graph: Graph
    influence: Callable[[], Floats]  # how much each agent's gradient counts in the round at hand
    optimizer: Optimizer | None = None  # if its changes take the place of gradients
