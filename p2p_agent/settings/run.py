"""What topology files and peers files have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from p2p_agent.algorithms.settings import AlgorithmTable, ClipVrgSettings
from p2p_agent.attacks.settings import AnyAttack, Forge, with_code
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Count, Schema, after, by_kind
from p2p_agent.limits import MAX_ROUNDS, MAX_SITES
from p2p_agent.privacy.settings import Privacy
from p2p_agent.problems.catalog import AnyProblem
from p2p_agent.user_code.references import source_file

FORMAT = 1
Move = Callable[[Path], Path | str]

Seconds = Annotated[float, Field(gt=0, le=1e6)]


def _known_format(version: int, _folder: Path) -> int:
    if version != FORMAT:
        raise ValueError(f"this release reads format {FORMAT}, not {version}")
    return version


class NetworkSettings(Schema):
    startup_timeout_s: Seconds = 60.0
    silence_timeout_s: Seconds = 10.0
    on_silence: Literal["continue", "stop"] = "continue"
    min_round_s: Annotated[float, Field(ge=0, le=1e6)] = 0.0


class RunSettings(Schema):
    format: Annotated[int, after(_known_format)] = FORMAT
    name: Annotated[str, Field(max_length=200)] | None = None
    rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)]
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    sample_every: Count | None = None
    checkpoint_every: Count | None = None
    problem: Annotated[AnyProblem, by_kind(AnyProblem)]
    algorithm: AlgorithmTable = ClipVrgSettings()
    attacks: list[Annotated[AnyAttack, by_kind(AnyAttack)]] = []
    network: NetworkSettings = NetworkSettings()
    privacy: Privacy | None = None

    @property
    def checkpoint_interval(self) -> int:
        steps = self.algorithm.local_steps
        return self.checkpoint_every or -(-min(1000, max(10, self.rounds * steps // 10)) // steps)

    def check_use(self, sites: int) -> None:
        """Raise `InputError` for tables that do not go together in a new run."""
        algorithm = self.algorithm
        if self.privacy is not None:
            why = self.problem.unmaskable()
            if algorithm.forgers or any(isinstance(one, Forge) for one in self.attacks):
                why = "a forger is found by inspecting its messages, which masks hide; remove one"
            elif algorithm.bits:
                why = "masks need exact numbers, which algorithm.bits would round; remove one"
            elif algorithm.kind not in ("clip-vrg", "dsgd"):
                why = (
                    f"{algorithm.kind} needs each neighbor's values, and masks give only their mean"
                )
            elif not self.privacy.min_sites <= sites <= MAX_SITES:
                least = self.privacy.min_sites
                why = f"it takes from {least} sites (min_sites) to {MAX_SITES:,}, not {sites:,}"
            if why:
                raise InputError(f"privacy: {why}")
        if algorithm.local_steps > 1 and not self.problem.steps_locally:
            raise InputError(
                "algorithm.local_steps is for PyTorch models, which bring an optimizer; remove it."
                " algorithm.bits shortens the messages of any problem"
            )
        self.problem.check_use(algorithm)

    def with_paths(self, of_data: Move, of_code: Move) -> Self:
        """With the user's files elsewhere. A start counts as code: every node needs it."""

        def code(reference: str) -> str:
            path = source_file(reference)
            return f"{of_code(path)}:{reference.rpartition(':')[2]}" if path else reference

        problem, attacks = self.problem, list(self.attacks)
        moved = {key: str(of_data(Path(text))) for key, text in problem.paths.items()}
        moved |= {key: code(reference) for key, reference in problem.code.items()}
        moved |= {"start": str(of_code(Path(problem.start)))} if problem.start else {}
        for index, reference, _ in with_code(attacks):
            attacks[index] = attacks[index].changed(attack=code(reference))
        return self.changed(problem=problem.changed(**moved), attacks=attacks)

    def next_sample(self, done: int) -> int:
        """The first round count above `done` at which nodes send their iterates to the collector.

        By default: 1, 2, 5, 10, ... up to about a fiftieth of the run, then its multiples.
        """
        every = self.sample_every
        if every is None:
            ladder = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000]
            every = next((rung for rung in ladder if rung * 50 >= self.rounds), ladder[-1])
            if done < every:
                return min(self.rounds, next(rung for rung in ladder if rung > done))
        return min(self.rounds, (done // every + 1) * every)
