"""A problem wrapped in its attacks. Nothing else in a node knows who is attacked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints, Snapshot
from p2p_agent.attacks.gradients import Attack, OnData, Scene, make_attack
from p2p_agent.attacks.settings import ON_DATA, AnyAttack, Backdoor, Decoy, Forge
from p2p_agent.engine import Oracle
from p2p_agent.errors import InputError
from p2p_agent.problems.kind import Kind
from p2p_agent.problems.oracle import Problem
from p2p_agent.streams import Purpose, generator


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


def check_attacks(attacks: Sequence[AnyAttack], problem: Kind, dimension: int) -> None:
    for index, attack in enumerate(attacks):
        if attack.kind in ON_DATA and not problem.tamperable:
            raise InputError(
                f"attacks[{index}]: {attack.kind} changes an agent's data, and this oracle keeps "
                "its data to itself; choose an attack on gradients, or write your own"
            )
        if isinstance(attack, Backdoor) and not problem.takes_triggers:
            raise InputError(f'attacks[{index}]: backdoor needs a classifier of kind "torch"')
        if isinstance(attack, Forge) and not problem.forgeable:
            raise InputError(f"attacks[{index}]: this problem's messages cannot be forged")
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


class Attacked(Oracle):
    """The gradients that a block's agents are given. Attacks on one agent apply in file order."""

    def __init__(
        self, problem: Problem, attacks: Sequence[AnyAttack], local_steps: int = 1
    ) -> None:
        super().__init__(problem)
        self._local_steps = local_steps
        check_attacks(attacks, problem.settings, problem.dimension)
        self._attacks, block = list[_Running](), problem.block
        for index, victims in enumerate(choose_victims(attacks, list(block.graph), block.seed)):
            settings, hosted = attacks[index], sorted(set(victims).intersection(block.agents))
            if hosted and not isinstance(settings, Forge):
                seen = problem.of(hosted) if problem.support else problem
                here = block._replace(agents=hosted)
                attack = make_attack(settings, here, Purpose.ATTACK + index, seen)
                rows = np.searchsorted(block.agents, hosted)
                self._attacks.append(_Running(settings, rows, attack, {}))
        # Where an agent's first attack damages its rows throughout, the sound ones go unused.
        first = {int(row): running for running in self._attacks[::-1] for row in running.rows}
        self.problem.unasked = self._enlarged.unasked = {
            row
            for row, (settings, _, attack, _) in first.items()
            if isinstance(attack, OnData)
            and not (settings.start or settings.stop or settings.period)
        }

    def _active(self, attack: AnyAttack, t: int) -> bool:
        """An oracle counts steps, and a campaign rounds."""
        return attack.active(t // self._local_steps)

    def snapshot(self) -> dict[str, Floats]:
        return {
            f"attack{index}.{name}": array
            for index, running in enumerate(self._attacks)
            for name, array in running.state.items()
        }

    def restore(self, snapshot: Snapshot) -> None:
        for index, running in enumerate(self._attacks):  # they declare their state as they go
            for key, array in snapshot.items():
                if key.startswith(f"attack{index}."):
                    running.state[key.partition(".")[2]] = array.copy()

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        """On a large sample of the rows as each agent has them, damaged or not."""
        outputs, labels = self._enlarged.predictions(t, x)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and self._active(settings, t):
                outputs[rows], labels[rows] = attack.enlarged.predictions(t, x[rows])
        return outputs, labels

    def input_ranges(self, t: int) -> Floats:
        ranges = super().input_ranges(t)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and self._active(settings, t):
                ranges[rows] = attack.enlarged.input_ranges(t)
        return ranges

    def losses(self, t: int, x: Floats) -> Floats:
        """On the round's rows as each agent has them. An attack on gradients leaves them alone."""
        losses = self.problem.losses(t, x)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and self._active(settings, t):
                losses[rows] = attack.damaged.losses(t, x[rows])
        return losses

    def gradients(
        self, t: int, x: Floats, threshold: Floats | None, out: Floats, large: bool = False
    ) -> dict[int, str]:
        failures = super().gradients(t, x, threshold, out, large)
        for running in self._attacks:
            if self._active(running.settings, t):
                failures = failures | self._strike(running, t, x, threshold, out, large)
        return failures

    def all_rows(self, t: int) -> list[Any]:
        held = super().all_rows(t)
        for settings, rows, attack, _ in self._attacks:
            if isinstance(attack, OnData) and self._active(settings, t):
                for row, damaged in zip(rows, attack.damaged.all_rows(), strict=True):
                    held[row] = damaged
        return held

    def deliver(self, t: int, threshold: Floats | None, x: Floats, out: Floats) -> dict[int, str]:
        failures, of_rows = dict[int, str](), out.copy()
        for running in self._attacks:
            if self._active(running.settings, t) and isinstance(running.attack, OnData):
                out[running.rows] = of_rows[running.rows]
            elif self._active(running.settings, t):
                failures |= self._strike(running, t, x, threshold, out, False)
        return failures

    def _strike(
        self,
        running: _Running,
        t: int,
        x: Floats,
        threshold: Floats | None,
        out: Floats,
        large: bool,
    ) -> dict[int, str]:
        rows, support = running.rows, self.problem.support
        limits = None if threshold is None else threshold[rows]
        scene = Scene(t, x[rows], out[rows], limits, running.state, {}, large)
        reported = running.attack(scene)
        out[rows] = reported if support is None else reported * support.mask[rows]
        return {int(rows[i]): why for i, why in scene.failures.items()}
