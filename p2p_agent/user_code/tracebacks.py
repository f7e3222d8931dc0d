"""What a user is told when their own code raises."""

import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path

from p2p_agent.quoting import printable
from p2p_agent.user_code import importing

_MAX_TRACEBACKS = 10  # in one process
_MAX_LINES, _MAX_CHARACTERS = 200, 300
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_traced: set[tuple[type, str]] = set()


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed.

    The first of its type from that place also has its traceback written to the log.
    """
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if importing.is_users(str(frame.f_globals.get("__name__")))
    ]
    place = places[-1] if places else ""
    if place and (type(error), place) not in _traced and len(_traced) < _MAX_TRACEBACKS:
        _traced.add((type(error), place))
        _log_traceback(error)
    return f"{type(error).__name__}: {str(error)[:_MAX_CHARACTERS]}{place}"


def _log_traceback(error: BaseException) -> None:
    """Without this package's frames, and under a heading that does not look like its crash."""
    trace = traceback.TracebackException.from_exception(error)
    trace.stack[:] = [f for f in trace.stack if not f.filename.startswith(_PACKAGE)]
    text = "".join(trace.format()).replace("Traceback (most", "Your code raised an error (most")
    lines = [printable(line[:_MAX_CHARACTERS]) for line in text.splitlines()[-_MAX_LINES:]]
    with suppress(OSError):
        print("\n".join(lines), file=sys.stderr, flush=True)
