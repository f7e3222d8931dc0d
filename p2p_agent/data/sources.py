"""Where the files of a data set lie, and whether they have changed."""

import zlib
from collections.abc import Sequence
from pathlib import Path

from p2p_agent.data import known
from p2p_agent.data.settings import AGENT, KNOWN_NAMES, OWN, FileSettings
from p2p_agent.errors import InputError


def sources_of(settings: FileSettings, hosted: Sequence[int]) -> list[Path]:
    if settings.data == OWN:
        raise InputError("problem.data: this key is required, unless each node is given --data")
    if AGENT in settings.data:
        return [Path(settings.data.replace(AGENT, str(agent))) for agent in hosted]
    if settings.partition == "files" and len(hosted) > 1:
        raise InputError(
            f'{settings.data}: partition = "files" needs a file for each agent; put {AGENT}'
            f' where the id goes, as in data = "sites/{AGENT}.csv"'
        )
    if settings.data not in KNOWN_NAMES:
        return [Path(settings.data)]
    if folder := known.known_folder(settings.data):
        return [folder]
    from p2p_agent.data.download import download

    return [download(settings.data)]


def identity(path: Path) -> list[object]:
    """Something that changes whenever the file, or a file in the folder, does."""
    try:
        if path.is_dir():
            return [identity(file) for file in known.data_files(path)]
        if path.is_file():
            status = path.stat()
            with path.open("rb") as file:  # two quick writes can share a time stamp
                head = zlib.crc32(file.read(2**16))
            return [str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns, head]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if path.exists():
        raise InputError(f"{path}: data must be a regular file or a folder")
    hint = "" if path.suffix else f"; the known data sets are {' and '.join(KNOWN_NAMES)}"
    raise InputError(f"{path}: no such file or folder{hint}")
