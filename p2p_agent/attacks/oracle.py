"""A problem wrapped in its attacks. Nothing else in a node knows who is attacked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.attacks.gradients import Attack, OnData, Scene, make_attack
from p2p_agent.attacks.settings import ON_DATA, AnyAttack, Decoy, Forge
from p2p_agent.errors import InputError
from p2p_agent.oracles.catalog import make_problem
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.streams import Purpose, generator
from p2p_agent.settings.problems import AnyProblem, PythonSettings


def choose_victims(
    attacks: Sequence[AnyAttack], agents: Sequence[int], seed: int
) -> list[list[int]]:
    """Each attack's agents. A count or fraction draws among those that no other attack has.

    All draws come from one seeded order, so a larger share contains every smaller one.
    """
    taken = {agent for attack in attacks for agent in attack.agents or ()}
    order = generator(seed, Purpose.VICTIMS).permutation(agents).tolist()
    free = [agent for agent in order if agent not in taken]
    victims = []
    for index, attack in enumerate(attacks):
        if attack.agents is not None:
            chosen = attack.agents
            if unknown := set(chosen).difference(agents):
                raise InputError(f"attacks[{index}].agents: there is no agent {min(unknown)}")
        else:
            count = attack.count or round((attack.fraction or 0) * len(agents))
            if count > len(free):
                raise InputError(
                    f"attacks[{index}]: asks for {count} agents, but only {len(free)} are left"
                )
            chosen, free = free[:count], free[count:]
        victims.append(sorted(set(chosen)))
    return victims


def check_attacks(attacks: Sequence[AnyAttack], problem: AnyProblem, dimension: int) -> None:
    for index, attack in enumerate(attacks):
        if attack.kind in ON_DATA and isinstance(problem, PythonSettings):
            raise InputError(
                f"attacks[{index}]: {attack.kind} changes an agent's data, and a Python oracle "
                "keeps its data to itself; choose an attack on gradients, or write your own"
            )
        if isinstance(attack, Forge) and problem.kind == "field":
            raise InputError(f"attacks[{index}]: a field's messages cannot be forged")
        if isinstance(attack, Decoy) and np.shape(attack.point) not in [(), (dimension,)]:
            raise InputError(
                f"attacks[{index}].point: has {np.size(attack.point)} entries, "
                f"but the problem has {dimension}"
            )


class _Running(NamedTuple):
    settings: AnyAttack
    rows: Ints
    attack: Attack
    state: dict[str, Floats]


class Oracle:
    """The gradients that a block's agents are given. Attacks on one agent apply in file order."""

    def __init__(self, problem: AnyProblem, attacks: Sequence[AnyAttack], block: Block) -> None:
        self.problem = make_problem(problem, block)
        self._enlarged = self.problem.enlarged()
        check_attacks(attacks, problem, self.problem.dimension)
        self._attacks: list[_Running] = []
        for index, victims in enumerate(choose_victims(attacks, list(block.graph), block.seed)):
            settings, hosted = attacks[index], sorted(set(victims).intersection(block.agents))
            if hosted and not isinstance(settings, Forge):
                here = block._replace(agents=hosted)
                seen = make_problem(problem, here) if self.problem.support else self.problem
                attack = make_attack(settings, problem, here, Purpose.ATTACK + index, seen)
                rows = np.searchsorted(block.agents, hosted)
                self._attacks.append(_Running(settings, rows, attack, {}))
        if self.problem.layers:
            self._spare_replaced_rows()

    def _spare_replaced_rows(self) -> None:
        """Where an agent's first attack damages its rows throughout, the sound ones go unused."""
        first = {int(row): running for running in self._attacks[::-1] for row in running.rows}
        self.problem.unasked = self._enlarged.unasked = {
            row
            for row, (settings, _, attack, _) in first.items()
            if isinstance(attack, OnData)
            and not (settings.start or settings.stop or settings.period)
        }

    @property
    def states(self) -> list[dict[str, Floats]]:
        return [running.state for running in self._attacks]

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        """On a large sample of the rows as each agent has them, damaged or not."""
        outputs, labels = self._enlarged.predictions(t, x)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and settings.active(t):
                outputs[rows], labels[rows] = attack.enlarged.predictions(t, x[rows])
        return outputs, labels

    def losses(self, t: int, x: Floats) -> Floats:
        """On the round's rows as each agent has them. An attack on gradients leaves them alone."""
        losses = self.problem.losses(t, x)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and settings.active(t):
                losses[rows] = attack.damaged.losses(t, x[rows])
        return losses

    def gradients(
        self, t: int, x: Floats, threshold: Floats | None, out: Floats, large: bool = False
    ) -> dict[int, str]:
        """Write the gradients to `out`; return why any row was given zeros in place of one."""
        (self._enlarged if large else self.problem).gradients(t, x, out)
        failures = self.problem.failures
        support = self.problem.support
        if support is not None:
            out *= support.mask
        for running in self._attacks:
            if running.settings.active(t):
                rows = running.rows
                limits = None if threshold is None else threshold[rows]
                scene = Scene(t, x[rows], out[rows], limits, running.state, {}, large)
                reported = running.attack(scene)
                out[rows] = reported if support is None else reported * support.mask[rows]
                if scene.failures:
                    failures = failures | {int(rows[i]): why for i, why in scene.failures.items()}
        return failures
