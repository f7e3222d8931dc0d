"""Forgers: agents that compute as the others do, and send each neighbor something else."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from p2p_agent.algorithms.neighborhood import Edge, Neighborhood
from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats, is_sound, norms
from p2p_agent.attacks.oracle import choose_victims
from p2p_agent.attacks.settings import AnyAttack, Forge
from p2p_agent.engine import Engine, Oracle
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Block
from p2p_agent.streams import Purpose, generator

_HUGE = 1e12
_VOTE = 100.0  # most votes are logarithms
_MAX_SPECTRAL_AGENTS = 2000


def forges(attacks: Sequence[AnyAttack]) -> bool:
    return any(isinstance(attack, Forge) for attack in attacks)


def misplaced(attacks: Sequence[AnyAttack], forgers: int, apart: bool) -> str:
    """Why the forgers cannot do their work on several nodes, with each agent `apart` or not."""
    for index, attack in enumerate(attacks):
        if not isinstance(attack, Forge):
            continue
        what, one = f"attacks[{index}]: {attack.strategy}", "needs all agents on one node"
        if attack.omniscient:
            return f"{what} reads every honest agent's values, so it {one}"
        if attack.strategy == "non-finite" and not forgers:
            return f"{what} {one}, or algorithm.forgers: else its neighbors would wait for ever"
        if not apart:
            return f"{what} sends each agent its own message, so it {one}, or a node for each"
    return ""


class Forgery:
    """The messages of a block's forgers. Of several attacks on one agent, the last active counts.

    A message is an iterate and then its votes. Forgers tell each other the truth.
    """

    def __init__(self, attacks: Sequence[AnyAttack], block: Block, dimension: int) -> None:
        graph, hosted, seed, _ = self._block = block
        self._dimension, self._row = dimension, {agent: row for row, agent in enumerate(hosted)}
        chosen = choose_victims(attacks, list(graph), seed)
        forging = {at: attack for at, attack in enumerate(attacks) if isinstance(attack, Forge)}
        forgers = {agent for at in forging for agent in chosen[at]}
        self._honest = [agent for agent in graph if agent not in forgers]
        self.edges = [(i, j) for j in hosted if j in forgers for i in graph[j] if i not in forgers]
        """For each message, its victim and its forger."""
        self.failures: dict[int, str] = {}  # by row: why a user's function gave no message
        self._attacks = []
        for at, attack in forging.items():
            own = {place: edge for place, edge in enumerate(self.edges) if edge[1] in chosen[at]}
            if own:
                write = self._strategy(attack, own, Purpose.ATTACK + at)
                self._attacks.append((attack, own, write))
        self._watches = any(attack.strategy == "uphill" for attack, *_ in self._attacks)

    def watch(self, own: Floats) -> None:
        """Look at the block's values before their step."""
        if self._watches:
            self._before = self._of_honest(own).mean(axis=0)

    def write(self, t: int, own: Floats, messages: Floats) -> None:
        """Fill a row of `messages` for each of `edges`, from the block's values after the step."""
        messages[:], self.failures = own[[self._row[forger] for _, forger in self.edges]], {}
        for attack, edges, write in self._attacks:
            if attack.active(t):
                write(t, own, messages)
                for place, (victim, _) in edges.items() if attack.forged_votes != "honest" else ():
                    high = victim % 2 if attack.votes == "split" else attack.votes == "high"
                    messages[place, self._dimension :] = _VOTE if high else -_VOTE

    def _strategy(
        self, attack: Forge, edges: Mapping[int, tuple[int, int]], purpose: int
    ) -> Callable[[int, Floats, Floats], None]:
        places, victims = [*edges], [victim for victim, _ in edges.values()]
        seed, size = self._block.seed, self._dimension
        if attack.strategy == "python":
            return self._users(attack, edges, purpose)
        if attack.omniscient and len(self._row) < len(self._block.graph):
            raise InputError(f"attacks: {attack.strategy} needs all agents on one node")
        if attack.strategy == "spectral-heterogeneity" and len(self._row) > _MAX_SPECTRAL_AGENTS:
            raise InputError(f"attacks: {attack.strategy} takes {_MAX_SPECTRAL_AGENTS:,} agents")
        if attack.strategy == "huge":  # one way for all, so that it adds up, and one for each
            ways = np.array([generator(seed, purpose, i).standard_normal(size) for i in victims])
            huge = _HUGE * (ways + generator(seed, purpose).standard_normal(size))

        def write(t: int, own: Floats, messages: Floats) -> None:
            if attack.strategy == "huge":
                messages[places, :size] = huge
            elif attack.strategy == "non-finite":
                messages[places] = (np.nan, np.inf, -np.inf)[t % 3]
            elif attack.omniscient:
                z, whom = self._of_honest(own), np.searchsorted(self._honest, victims)
                way = self._direction(attack, z, whom.tolist())
                spread, length = norms(z - z.mean(axis=0)).max(), norms(way)[..., None]
                way *= attack.scale * spread / np.where(length > 0, length, 1)
                forged = z[whom] + way
                if attack.disguised:  # as long as the victim's own value
                    forged *= np.nan_to_num(norms(z[whom]) / norms(forged))[:, None]
                messages[places, :size] = forged

        return write

    def _of_honest(self, own: Floats) -> Floats:
        return own[[self._row[agent] for agent in self._honest], : self._dimension]

    def _direction(self, attack: Forge, z: Floats, whom: list[int]) -> Floats:
        """Where to pull these rows of the honest values z (Gaucher, Dieuleveut and Hendrikx)."""
        way: Floats
        match attack.strategy:
            case "dissensus":
                way = self._laplacian[whom] @ z
            case "spectral-heterogeneity":
                way = np.outer(self._fiedler[whom], self._fiedler @ z)
            case "little-is-enough":
                way = z.std(axis=0)
            case "fall-of-empires":
                way = -z.mean(axis=0)
            case _:
                way = self._before - z.mean(axis=0)
        return way

    @cached_property
    def _laplacian(self) -> Any:
        from p2p_agent.graphs.spectra import laplacian  # a node without it is spared scipy

        return laplacian(self._block.graph, self._honest)

    @cached_property
    def _fiedler(self) -> Floats:
        """The honest graph's slowest mode of disagreement."""
        vector: Floats = np.linalg.eigh(self._laplacian.toarray())[1][:, :2][:, -1]
        return vector

    def _users(
        self, attack: Forge, edges: Mapping[int, tuple[int, int]], purpose: int
    ) -> Callable[[int, Floats, Floats], None]:
        """`make(agent_id, rng, **options)` returns `forge(message, victim, round)`."""
        from p2p_agent.user_code.functions import UserFunctions

        assert attack.attack is not None
        forgers = sorted({forger for _, forger in edges.values()})
        streams = self._block._replace(agents=forgers).streams(purpose)
        functions = UserFunctions(attack.attack, attack.options, attack.timeout_s, streams)

        def write(t: int, own: Floats, messages: Floats) -> None:
            for place, (victim, forger) in edges.items():
                true, message = own[self._row[forger]], messages[place]
                arguments = [true.copy(), victim, t]
                if why := functions.call(forgers.index(forger), t, arguments, message):
                    self.failures[self._row[forger]] = f"its forgery failed: {why}"
                    message[:] = true

        return write


class _TwoFaced(Neighborhood):
    """The last rows of `values` hold a message for each of these edges."""

    def __init__(self, edges: Sequence[Edge], *arguments: Any) -> None:
        self._places = {edge: place for place, edge in enumerate(edges)}
        super().__init__(*arguments, spare=len(edges))  # type: ignore[misc]

    def row(self, hearer: int, speaker: int) -> int:
        place = self._places.get((hearer, speaker))
        return self.row_of[speaker] if place is None else len(self.row_of) + place


class ForgingEngine(Engine):
    def __init__(self, oracle: Oracle, settings: Descent, forgery: Forgery) -> None:
        self._forgery = forgery
        super().__init__(oracle, settings)

    def _surroundings(self, *arguments: Any) -> Neighborhood:
        return _TwoFaced(self._forgery.edges, *arguments)

    @property
    def _forged(self) -> Floats:
        return self.neighborhood.values[len(self.neighborhood.row_of) :]

    def _step(self, t: int, own: Floats) -> None:
        self._forgery.watch(own)
        super()._step(t, own)
        self._forgery.write(t, own, self._forged)
        self.faults |= self._forgery.failures

    def mix(self, absent: frozenset[int] = frozenset()) -> None:
        for (victim, _), message in zip(self._forgery.edges, self._forged, strict=True):
            if not is_sound(message):  # the wire would drop it too
                message[:] = self.neighborhood.values[self.neighborhood.row_of[victim]]
        super().mix(absent)

    def _arrays(self) -> dict[str, Floats]:
        return super()._arrays() | {"forged": self._forged}
