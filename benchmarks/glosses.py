"""WordNet's definitions of verbs (Princeton University), labelled with its 15 fields of meaning.

It needs Debian's package `wordnet-base`. The model is that of `examples/lora.toml`.
"""

import random
import runpy
from functools import cache
from pathlib import Path

_EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "docstrings.py"))
_FIRST_FIELD, _HELD_OUT = 29, 2500
lora, collate = _EXAMPLE["lora"], _EXAMPLE["collate"]


@cache
def _glosses() -> list[tuple[str, int]]:
    lines = Path("/usr/share/wordnet/data.verb").read_text().splitlines()
    rows = [
        (line.partition("|")[2].partition(";")[0].strip(), int(line.split()[1]) - _FIRST_FIELD)
        for line in lines
        if not line.startswith(" ")
    ]
    return random.Random(0).sample(rows, len(rows))


def training(site: int) -> list[tuple[str, int]]:
    return _glosses()[_HELD_OUT + site :: _EXAMPLE["SITES"]]


def held_out() -> list[tuple[str, int]]:
    return _glosses()[:_HELD_OUT]
