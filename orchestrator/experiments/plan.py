"""From a topology file and the choices on the command line to the cells of a comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from orchestrator.experiments.presets import ATTACKED_SHARE, algorithm_presets, attack_presets
from orchestrator.experiments.store import Store
from orchestrator.topology.file import Topology, key_parts, parse_value, read_topology
from orchestrator.topology.network import blaming, load_network, resolve
from p2p_agent.attacks.messages import forges
from p2p_agent.attacks.oracle import check_attacks, choose_victims
from p2p_agent.attacks.settings import ON_DATA, STRATEGIES, WHOM, AnyAttack
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Trigger
from p2p_agent.quoting import suggest

MAX_CELLS = 10_000
_AXES = {"algorithm.kind": "--algorithms", "attacks.0.kind": "--attacks", "seed": "--seeds"}

Tables = dict[str, Any]
T = TypeVar("T")

_FORGERIES = {
    f"forge-{name}": {"kind": "forge", "strategy": name} for name in STRATEGIES if name != "python"
}


class Sweep(NamedTuple):
    key: str
    values: Sequence[Any]


@dataclass(frozen=True)
class Choices:
    algorithms: Sequence[str] = ()
    attacks: Sequence[str] = ()
    seeds: int = 3
    sweep: Sweep | None = None


@dataclass(frozen=True)
class Cell:
    algorithm: str
    attack: str
    value: Any  # of the swept setting, or None
    topology: Topology
    key: str  # its name in the store


def parse_sweep(text: str) -> Sweep:
    key, _, listed = (part.strip() for part in text.partition("="))
    values = parse_value(f"[{listed}]")
    if not isinstance(values, list):
        values = [parse_value(word.strip()) for word in listed.split(",")]
    if not (parts := key_parts(key)) or not values or "" in values:
        raise InputError(f"--sweep {text}: should be KEY=V1,V2, like attacks.0.fraction=0.1,0.3")
    if flag := _AXES.get(".".join(parts)):
        raise InputError(f"--sweep {key}: every comparison varies this; choose with {flag}")
    if parts[0] == "baselines":
        raise InputError(
            f"--sweep {key}: in a comparison a baseline is an algorithm; "
            "name it with --algorithms, and sweep a key like algorithm.step.scale"
        )
    return Sweep(key, list({repr(value): value for value in values}.values()))


def plan(source: Path, changes: Mapping[str, Any], choices: Choices, store: Store) -> list[Cell]:
    """Mistakes that show without running a cell raise `InputError` here."""
    base, network = read_topology(source, changes), load_network(source, changes)
    with blaming(source):
        if not base.problem.comparable:
            raise InputError("problem: it has no known truth to compare the algorithms by")
        evaluator = store.evaluator(network)
        known = _attacks(base, len(evaluator.attacked), attack_presets(network, evaluator))
    rules = _algorithms(base, algorithm_presets(network, evaluator))
    key, values = choices.sweep or Sweep("", [None])
    algorithms = _pick("--algorithms", choices.algorithms, rules)
    attacks = _pick("--attacks", choices.attacks, known)
    if key.startswith("algorithm") and not choices.algorithms:
        algorithms = {base.algorithm.kind: algorithms[base.algorithm.kind]}
    if key and not choices.attacks:
        own = "combined" if len(base.attacks) > 1 else next(map(_name, base.attacks), None)
        attacks = {name: known[name] for name in [own or "constant"]}
    elif not choices.attacks:
        unfit = [*ON_DATA] * (not base.problem.tamperable)
        unfit += [] if base.algorithm.forgers or forges(base.attacks) else _FORGERIES
        attacks = {name: tables for name, tables in attacks.items() if name not in unfit}
    if "backdoor" in attacks and not any(attack.kind == "backdoor" for attack in base.attacks):
        try:
            with blaming(source):
                evaluator.objective.backdoor(Trigger(), min(network.graph))
        except InputError:
            if choices.attacks:
                raise
            del attacks["backdoor"]
    if (count := len(algorithms) * len(attacks) * len(values) * choices.seeds) > MAX_CELLS:
        raise InputError(f"{count:,} cells are over the limit of {MAX_CELLS:,} in one comparison")

    # Changes to these are already in the tables.
    shared = {k: v for k, v in changes.items() if key_parts(k)[0] not in ("algorithm", "attacks")}
    pairs = {
        (attack, algorithm): shared | {"algorithm": table, "attacks": tables}
        for (attack, tables), (algorithm, table) in product(attacks.items(), algorithms.items())
    }
    # A key that no pair has goes to all of them, which reports it.
    swept = {p for p in pairs if key and _has(read_topology(source, pairs[p]), key)} or set(pairs)
    cells = []
    for value in values:
        agents, dimension = [], None
        for pair, seed in product(pairs, range(base.seed, base.seed + choices.seeds)):
            change = {key: value} if key and pair in swept else {}
            topology = read_topology(source, pairs[pair] | {"seed": seed} | change)
            with blaming(source):
                if dimension is None:
                    drawn = resolve(topology)
                    agents, dimension = list(drawn.graph), store.evaluator(drawn).dimension or 0
                choose_victims(topology.attacks, agents, seed)
                check_attacks(topology.attacks, topology.problem, dimension)
            cells.append(Cell(pair[1], pair[0], value, topology, store.key(topology, agents)))
    return sorted(cells, key=lambda cell: list(attacks).index(cell.attack))


def _algorithms(base: Topology, kinds: dict[str, Tables]) -> dict[str, Tables]:
    """The file's algorithm and baselines, then the presets of the remaining kinds."""
    tables: dict[str, Tables] = {}
    for settings in [base.algorithm, *base.baselines]:
        earlier = sum(table["kind"] == settings.kind for table in tables.values())
        name = f"{settings.kind}-{earlier + 1}" if earlier else settings.kind
        tables[name] = settings.model_dump()
    return tables | {kind: table for kind, table in kinds.items() if kind not in tables}


def _attacks(base: Topology, attacked: int, kinds: dict[str, Tables]) -> dict[str, list[Tables]]:
    """Each kind alone on the file's share of agents, with the file's parameters if it has any."""
    written = [attack.model_dump(exclude_none=True) for attack in base.attacks]
    whom: Tables = {"fraction": ATTACKED_SHARE}
    if len(written) == 1:
        whom = {key: value for key, value in written[0].items() if key in WHOM}
    elif written:
        whom = {"count": attacked}
    kinds = kinds | {"backdoor": {"kind": "backdoor"}} | _FORGERIES
    for attack, table in reversed([*zip(base.attacks, written, strict=True)]):
        kinds[_name(attack)] = {key: value for key, value in table.items() if key not in WHOM}
    forgers = whom if forges(base.attacks) else {"count": base.algorithm.forgers or 1}
    alone = {
        name: [table | (forgers if table["kind"] == "forge" else whom)]
        for name, table in kinds.items()
    }
    combined = {"combined": written} if len(written) > 1 else {}
    return {"none": []} | combined | alone


def _name(attack: AnyAttack) -> str:
    return f"forge-{attack.strategy}" if attack.kind == "forge" else attack.kind


def _pick(flag: str, names: Sequence[str], known: dict[str, T]) -> dict[str, T]:
    for name in names:
        if name not in known:
            raise InputError(f"{flag}: there is no {name!r}; {suggest(name, known)}")
    return {name: known[name] for name in names or known}


def _has(topology: Topology, key: str) -> bool:
    """DSGD has no `algorithm.clip`, and a run with no attack has no `attacks.0`."""
    match key_parts(key):
        case ["algorithm", name, *_]:
            return name in type(topology.algorithm).model_fields
        case ["attacks", index, name, *_] if index.isdecimal():
            return any(name in type(a).model_fields for a in topology.attacks[int(index) :][:1])
    return True
