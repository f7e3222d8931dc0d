"""Warnings about a user's input: each is said once in a run, and kept for the run's folder."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from p2p_agent.quoting import printable

log = logging.getLogger(__name__)

MAX_WARNINGS = 200
_said: set[str] = set()
_turn = threading.RLock()  # the loggers are the whole process's


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.thread == self._thread and text not in self.texts:
            self.texts += [text][: MAX_WARNINGS - len(self.texts)]


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Gather the warnings, for the caller to `say`. A failure says them at once."""
    loggers, keeper = [*map(logging.getLogger, ["p2p_agent", "orchestrator"])], _Keeper()
    try:
        with _turn:
            before = [(logger.handlers, logger.propagate) for logger in loggers]
            for logger in loggers:
                logger.handlers, logger.propagate = [keeper], False
            try:
                yield keeper.texts
            finally:
                for logger, state in zip(loggers, before, strict=True):
                    logger.handlers, logger.propagate = state
                _said.difference_update(keeper.texts)
    except Exception:
        say(keeper.texts)
        raise


def say(texts: Iterable[str]) -> None:
    """Log those that have not been said since `forget`. Data is loaded several times a run."""
    for text in texts:
        if text not in _said:
            _said.add(text)
            log.warning("%s", printable(text))


def forget() -> None:
    _said.clear()
