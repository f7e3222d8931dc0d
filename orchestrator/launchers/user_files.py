"""The user's files that must follow a node to another machine."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from orchestrator.topology.network import code_files
from p2p_agent.data.known import data_files, image_files
from p2p_agent.data.settings import AGENT
from p2p_agent.problems.kind import Kind
from p2p_agent.settings.run import RunSettings
from p2p_agent.user_code.references import with_companions

MAX_COPIED_BYTES = 2**30
S = TypeVar("S", bound=RunSettings)


def kept_apart(problem: Kind) -> bool:
    """Whether each agent has a file of its own, which is for no one else."""
    return AGENT in problem.paths.get("data", "")


class UserFiles:
    """Code and data, laid out under `files/` beside the settings file as they lie here.

    Data of more than `max_bytes` stays behind, and keeps its path. Files that were `made`
    in a folder for this purpose lie in `files/` itself.
    """

    def __init__(
        self,
        settings: RunSettings,
        agents: Sequence[int],
        max_bytes: float = MAX_COPIED_BYTES,
        made: Path | None = None,
    ) -> None:
        scripts = code_files(settings).values()
        self._code = {path for script in scripts for path in with_companions(script)}
        problem = settings.problem
        self._agents, self._apart = agents, kept_apart(problem)
        if problem.start:  # like code, it goes to every node whatever its size
            self._code.add(Path(problem.start))
        copies = max_bytes < math.inf
        self._data = None if copies and problem.grows else problem
        self._made = made if made and made.exists() else None
        size = sum(path.stat().st_size for path in self._rows(agents))
        self.too_heavy = size > max_bytes and not self._made
        if self.too_heavy:
            self._data = None
        named = self._data.files(agents) if self._data else []
        # The root stays above any {agent}, or a lone agent's would swallow that part of the path.
        named += [Path(text) for text in problem.paths.values() if self._data and "{" in text]
        folders = [path.parent for path in [*self._code, *named] if path.parent != made]
        self._root = os.path.commonpath(folders) if folders else "/"

    def files(self, agents: Sequence[int]) -> dict[str, Path]:
        """What a node that hosts these agents needs, by the name that it has there.

        No agents stand for the collector. It gets the data only if every node does.
        """
        rows = self._rows(agents or self._agents) if agents or not self._apart else ()
        return {self._name(path): path for path in sorted({*self._code, *rows})}

    def relocate(self, settings: S) -> S:
        """The same settings, with those names for paths. They are fit only to be written out."""
        return settings.with_paths(self._name if self._data else str, self._name)

    def _name(self, path: Path) -> str:
        return f"files/{path.relative_to(path.parent if path.parent == self._made else self._root)}"

    def _rows(self, agents: Sequence[int]) -> Iterator[Path]:
        for path in self._data.files(agents) if self._data else []:
            if path.is_dir():
                yield from data_files(path)
            else:
                yield path
                if "images" in path.name:  # an IDX file's labels lie beside it
                    start = path.name.partition("images")[0] + "labels"
                    yield from (p for p in image_files(path.parent) if p.name.startswith(start))
