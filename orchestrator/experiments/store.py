"""Finished cells on disk, each named by a digest of everything that decides its result."""

import fcntl
import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tomli_w

import p2p_agent
from orchestrator import metrics
from orchestrator.experiments import simulation
from orchestrator.experiments.simulation import CellResult, simulate
from orchestrator.metrics import Evaluator
from orchestrator.topology.file import Topology
from orchestrator.topology.graphs import File
from orchestrator.topology.network import Network, resolve
from p2p_agent.attacks.settings import with_code
from p2p_agent.data import known
from p2p_agent.files.atomic import replacing
from p2p_agent.user_code.references import source_file

_DECISIVE = {"rounds", "seed", "graph", "problem", "algorithm", "attacks"}


class Store:
    """`KEY.toml` is a cell's topology file, and `KEY.json` its outcome."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests: dict[Path, str] = {}
        self._program = [self._digest(path) for path in _program_files()]

    def key(self, topology: Topology, agents: Sequence[int]) -> str:
        files = [*_data_files(topology, agents), *_code_files(topology)]
        if topology.problem.start:
            files.append(Path(topology.problem.start))
        if isinstance(topology.graph, File):
            files.append(Path(topology.graph.path))
        return self._name(topology.model_dump(include=_DECISIVE), files)

    def add(self, key: str, topology: Topology) -> None:
        content = topology.model_dump(include=_DECISIVE | {"name"}, exclude_none=True)
        with replacing(self.folder / f"{key}.toml") as file:
            tomli_w.dump(content, file)

    def get(self, key: str) -> CellResult | None:
        try:
            return CellResult(**json.loads((self.folder / f"{key}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def put(self, key: str, outcome: CellResult) -> None:
        with replacing(self.folder / f"{key}.json") as file:
            file.write(json.dumps(asdict(outcome)).encode())

    def compute(self, key: str, topology: Topology) -> CellResult:
        network = resolve(topology)
        outcome = simulate(network, self.evaluator(network))
        self.put(key, outcome)
        return outcome

    def evaluator(self, network: Network) -> Evaluator:
        """One process finds a data set's optimum, and the others wait and read it."""
        topology = network.topology
        evaluator = Evaluator(topology, network.graph)
        if not (objective := evaluator.objective).slow:
            return evaluator
        name = self._name(objective.identity, _data_files(topology, list(network.graph)))
        with (self.folder / f"optimum-{name}.npy").open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                file.seek(0)
                objective.optimum = np.load(file)
            except (ValueError, EOFError):
                file.truncate(0)
                np.save(file, np.asarray(evaluator.optimum))
        return evaluator

    def _name(self, settings: object, files: Sequence[Path]) -> str:
        content = [settings, [self._digest(path) for path in files], self._program]
        text = json.dumps(content, sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            self._digests[path] = ""
            with suppress(OSError, ValueError):  # whoever needs the file reports it
                if path.is_file():
                    with path.open("rb") as file:
                        self._digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._digests[path]


def _program_files() -> list[Path]:
    """The mathematics itself, so that editing a rule or upgrading computes the cells again."""
    root = Path(p2p_agent.__file__).parent
    parts = ["engine.py", "streams.py", "algorithms/**/*.py", "attacks/*.py", "problems/**/*.py"]
    files = sorted(path for part in parts for path in root.glob(part))
    return [*files, Path(metrics.__file__), Path(simulation.__file__)]


def _data_files(topology: Topology, agents: Sequence[int]) -> list[Path]:
    problem = topology.problem
    places = filter(None, [*problem.files(agents), known.known_folder(problem.known_data)])
    return [file for p in places for file in (known.data_files(p) if p.is_dir() else [p])]


def _code_files(topology: Topology) -> Iterator[Path]:
    """A user's module, those beside it, which it may import, and files that its options name."""
    uses = [(reference, options) for _, reference, options in with_code(topology.attacks)]
    problem = topology.problem
    uses += [(reference, getattr(problem, "options", {})) for reference in problem.code.values()]
    for reference, options in uses:
        if path := source_file(reference) or _module_file(reference.rpartition(":")[0]):
            yield from sorted(path.parent.glob("*.py"))
            for name in options.values():
                if isinstance(name, str):
                    yield from (Path(name), path.parent / name)


def _module_file(name: str) -> Path | None:
    with suppress(Exception):  # this imports the user's package; the cell reports its errors
        if (spec := find_spec(name)) and spec.origin:
            return Path(spec.origin)
    return None
