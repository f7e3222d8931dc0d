"""Where a node writes."""

import json
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from p2p_agent.errors import InputError
from p2p_agent.files.schema import digest
from p2p_agent.graphs.ids import format_ids


def default_folder(peers_file: Path, agents: Sequence[int], resume: bool) -> Path:
    """The first unused of runs/peers-7, runs/peers-7.2, ...; or the last that can be resumed."""
    ids = format_ids(agents)
    stem = f"{peers_file.stem}-{ids if len(ids) < 40 else digest(ids)}"
    resumable = None
    for number in count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}.{number}")
        if not folder.exists():
            break
        if resume and any(folder.glob("checkpoints/*.ckpt")):
            resumable = folder
    return resumable or folder


def check_usable(out: Path, resume: bool) -> None:
    """A node that was cut short may be started again as it was; a whole result is kept."""
    if (out / "status.json").exists():
        raise InputError(f"{out}: is the folder of a whole run; give this node another --out")
    try:
        ended = json.loads((out / "summary.json").read_bytes())["status"]
    except (OSError, ValueError, LookupError, TypeError):
        return
    if not resume and ended not in ("interrupted", "failed"):
        raise InputError(f"{out}: holds another run; choose another --out, or add --resume")
