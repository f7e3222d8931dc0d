"""`warnings.txt`: every warning of a run's starts, once, on a line of its own."""

from collections.abc import Iterable
from pathlib import Path

from p2p_agent.files.results import writing
from p2p_agent.input_warnings import MAX_WARNINGS
from p2p_agent.quoting import printable

_FILE = "warnings.txt"


def kept_warnings(folder: Path) -> list[str]:
    path = folder / _FILE
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []


def keep_warnings(folder: Path, texts: Iterable[str]) -> None:
    known = kept_warnings(folder)
    news = [text for text in dict.fromkeys(map(printable, texts)) if text not in known]
    if news := news[: max(0, MAX_WARNINGS - len(known))]:
        with writing(folder), (folder / _FILE).open("a", encoding="utf-8") as file:
            file.writelines(f"{text}\n" for text in news)
