"""Attacks: each turns its victims' honest gradients into the ones that they report."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.attacks import settings as kinds
from p2p_agent.problems.oracle import Block, Problem, Tampering, Trigger
from p2p_agent.streams import generator, normal_draws

_MEMORY = 0.9  # of an attacker's running estimate of its honest gradient


@dataclass(frozen=True)
class Scene:
    """What attackers know in a round. Arrays have one row for each victim."""

    t: int
    x: Floats
    honest: Floats
    threshold: Floats | None  # the victims' clip thresholds, under a rule that has them
    state: dict[str, Floats]  # the attack's own memory; checkpoints keep it
    failures: dict[int, str]  # for a user's attack to report on
    large: bool = False  # whether the sample is that of `Problem.enlarged`


Attack = Callable[[Scene], Floats | float]


class OnData:
    """Honest work on damaged data."""

    def __init__(self, damaged: Problem) -> None:
        self.damaged, self.enlarged = damaged, damaged.enlarged()

    def __call__(self, scene: Scene) -> Floats:
        (self.enlarged if scene.large else self.damaged).gradients(scene.t, scene.x, scene.honest)
        scene.failures.update(self.damaged.failures)
        return scene.honest


def trigger_of(attack: kinds.Backdoor) -> Trigger:
    return Trigger(attack.share, attack.target, attack.size, attack.value)


def make_attack(settings: kinds.OnOracle, victims: Block, purpose: int, seen: Problem) -> Attack:
    """`seen` is the victims' honest problem, for its shape."""

    def tampered(tampering: Tampering) -> Attack:
        return OnData(seen.of(victims.agents, tampering))

    match settings:
        case kinds.Constant(value=value):
            return lambda scene: value
        case kinds.Gaussian(mean=mean, std=std):
            noise = normal_draws(victims.streams(purpose), seen.width, std)
            return lambda scene: mean + noise.at(scene.t)
        case kinds.SignFlip(scale=scale):
            return lambda scene: -scale * scene.honest
        case kinds.LabelFlip():
            return tampered(Tampering(flip=True))
        case kinds.SensorOffset(value=value):
            return tampered(Tampering(shift=value))
        case kinds.Stuck(value=value):
            return tampered(Tampering(gain=0, shift=value))
        case kinds.Backdoor():
            return tampered(Tampering(trigger=trigger_of(settings)))
        case kinds.Decoy(point=point, scale=scale):
            decoy = seen.restrict(np.broadcast_to(point, seen.dimension))
            return lambda scene: scale * (scene.x - decoy)
        case kinds.Stealth(level=level):
            return _stealth(level, victims, purpose, seen)
        case kinds.NonFinite():
            return lambda scene: (np.nan, np.inf, -np.inf, 1e308)[scene.t % 4]
        case kinds.InnerProduct(scale=scale):
            return lambda scene: -scale * _moments(scene)[0]
        case kinds.LittleIsEnough(deviations=deviations):

            def little_is_enough(scene: Scene) -> Floats:
                mean, variance = _moments(scene)
                return mean - deviations * np.sqrt(variance)

            return little_is_enough
        case kinds.PythonAttack():
            return _users(settings, victims, purpose, seen)


def _moments(scene: Scene) -> tuple[Floats, Floats]:
    """Each attacker's running mean and variance of its own honest gradient."""
    mean = scene.state.setdefault("mean", scene.honest.copy())
    variance = scene.state.setdefault("variance", np.zeros_like(mean))
    updated = scene.state.setdefault("updated", np.full(1, -1.0))
    if updated[0] != scene.t:  # a rule may ask again in the same round, to probe the curvature
        updated[0] = scene.t
        surprise = np.nan_to_num(scene.honest - mean, nan=0, posinf=0, neginf=0)
        mean += (1 - _MEMORY) * surprise
        variance[:] = _MEMORY * (variance + (1 - _MEMORY) * surprise**2)
    return mean, variance


def _stealth(level: float, victims: Block, purpose: int, seen: Problem) -> Attack:
    """All victims push one seeded way, at `level` times their threshold, so none looks loud.

    Under a rule with no threshold they push as hard as their honest gradient would.
    """
    direction = seen.restrict(generator(victims.seed, purpose).choice([-1.0, 1.0], seen.dimension))
    if seen.support is not None:
        direction = direction * seen.support.mask
    unit: Floats = direction / np.sqrt(np.vecdot(direction, direction))[..., None]

    def attack(scene: Scene) -> Floats:
        size = scene.threshold
        if size is None:
            size = np.sqrt(np.vecdot(scene.honest, scene.honest))
        return level * size[:, None] * unit

    return attack


def _users(settings: kinds.PythonAttack, victims: Block, purpose: int, seen: Problem) -> Attack:
    """`make(agent_id, rng, **options)` returns `attack(x, gradient, round)`, on full vectors."""
    from p2p_agent.user_code.functions import UserFunctions

    functions = UserFunctions(
        settings.attack, settings.options, settings.timeout_s, victims.streams(purpose)
    )

    def attack(scene: Scene) -> Floats:
        for row, reported in enumerate(scene.honest):
            columns = slice(None) if seen.support is None else seen.support.columns[row]
            x, gradient, answer = np.zeros((3, seen.dimension))
            x[columns], gradient[columns] = scene.x[row], reported
            if error := functions.call(row, scene.t, [x, gradient, scene.t], answer):
                scene.failures[row] = error
            reported[:] = answer[columns]
        return scene.honest

    return attack
