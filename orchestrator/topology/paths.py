"""The paths in a run folder's peers file, which hold when it moves with its project or alone.

They are written relative to the folder, and `origin.json` says where that was.
"""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.topology.network import write_peers
from p2p_agent.data.settings import AGENT, SENSOR
from p2p_agent.files.atomic import replacing
from p2p_agent.files.schema import Schema
from p2p_agent.files.toml import beside_file, read_toml
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers, read_peers

T = TypeVar("T", bound=Schema)

_MAX_DEPTH = 3  # of a run folder in its project, as in runs/NAME/baseline-1-dsgd


def seen_from(folder: Path, path: Path) -> Path:
    """Relative, unless the two have nothing in common and so would not move together."""
    folder = folder.resolve()
    return path if folder.parts[:2] != path.parts[:2] else Path(os.path.relpath(path, folder))


def store_peers(folder: Path, peers: Peers) -> None:
    near = partial(seen_from, folder)
    write_peers(folder / "peers.toml", peers.with_paths(near, near))
    with replacing(folder / "origin.json") as file:
        file.write(json.dumps({"format": 1, "folder": str(folder.resolve())}).encode())


def stored_peers(folder: Path, say: Callable[[str], object]) -> Peers:
    """A run folder's peers, with the paths at which its files are now."""
    peers, here = read_peers(folder / "peers.toml"), folder.resolve()
    origin = None
    with suppress(OSError, ValueError, LookupError, TypeError):
        origin = Path(json.loads((folder / "origin.json").read_bytes())["folder"])

    def exists(path: Path) -> bool:
        path = Path(str(path).replace(SENSOR, peers.by_id[min(peers.graph)].name or ""))
        return os.path.exists(str(path).replace(AGENT, str(min(peers.graph))))  # noqa: PTH110

    def find(written: Path) -> Path:
        places = _places(written, here, origin)
        usual, *others = (Path(beside_file(str(place), here)) for place in places)
        found = next(filter(exists, [usual, *others]), usual)
        if found != usual:
            say(printable(f"There is no {usual}; using {found}."))
        return found

    return _as_written(peers, folder / "peers.toml").with_paths(find, find)


def _places(path: Path, here: Path, origin: Path | None) -> list[Path]:
    """Where a file may be, the likeliest first."""
    if origin is not None or not path.is_absolute():
        return [path, (origin or here) / path]  # it came along, or it stayed behind
    # Earlier releases wrote absolute paths. Of these, the part within the project still holds.
    projects = [here, *here.parents[:_MAX_DEPTH]]
    ends = [Path(*path.parts[n:]) for n in range(1, len(path.parts))]
    return [path, *(project / end for end in ends for project in projects)]


def _as_written(peers: Peers, path: Path) -> Peers:
    """With the file's own paths again, which reading has made absolute."""
    content, _ = read_toml(path)
    names = {*peers.problem.paths, *peers.problem.code, "start", "attack"}

    def written(table: T, keys: dict[str, Any]) -> T:
        return table.changed(**{k: keys[k] for k in keys.keys() & names})

    attacks = [*map(written, peers.attacks, content.get("attacks", []))]
    return peers.changed(problem=written(peers.problem, content["problem"]), attacks=attacks)
