"""Users' Python functions, which may raise, return nonsense or never return."""

import queue
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.streams import Stream
from p2p_agent.user_code import importing
from p2p_agent.user_code.tracebacks import describe


class _Worker:
    """A thread that runs one job at a time. If a job hangs, the thread is left to it."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[Any, str | None]] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._work, name="oracle", daemon=True)
        self.thread.start()

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                self._results.put((job(), None))
            except BaseException as error:  # SystemExit too: it must not end the node
                self._results.put((None, describe(error)))

    def run(self, job: Callable[[], Any], timeout_s: float) -> tuple[Any, str | None]:
        """Return the result and the error, if any, or raise `queue.Empty` and retire."""
        self._jobs.put(job)
        try:
            return self._results.get(timeout=timeout_s)
        except queue.Empty:
            self._jobs.put(None)
            raise


class UserFunctions:
    """One function for each agent with a stream, from `make(agent_id, rng, **options)`."""

    def __init__(
        self,
        reference: str,
        options: Mapping[str, Any],
        timeout_s: float,
        streams: Mapping[int, Stream],
    ) -> None:
        self._streams, self._timeout_s = [*streams.values()], timeout_s
        self._worker = _Worker()
        self._hung: dict[int, threading.Thread] = {}
        self._functions: list[Callable[..., Any]] = []

        def make(agent: int) -> Any:
            return importing.find(reference)(agent, streams[agent].rng, **options)

        for row, agent in enumerate(streams):
            function, error = self._run(row, partial(make, agent), max(timeout_s, 300))
            if error or not callable(function):
                cause = error or f"it returned {type(function).__name__}, not a function"
                raise InputError(f"{reference}: cannot be set up for agent {agent}: {cause}")
            self._functions.append(function)

    def call(self, row: int, t: int, arguments: Sequence[object], out: Floats) -> str | None:
        """Write one agent's answer to `out`, or write zeros and return what went wrong."""

        def answer() -> Floats:
            self._streams[row].page(t)
            result = np.asarray(self._functions[row](*arguments))
            if result.shape != out.shape or result.dtype.kind not in "fiu":
                raise ValueError(
                    f"returned {result.dtype} of shape {result.shape}, "
                    f"not real numbers of shape {out.shape}"
                )
            return result

        result, error = self._run(row, answer, self._timeout_s)
        out[:] = 0 if error else result
        return error

    def _run(self, row: int, job: Callable[[], Any], timeout_s: float) -> tuple[Any, str | None]:
        if row not in self._hung or not self._hung[row].is_alive():
            try:
                return self._worker.run(job, timeout_s)
            except queue.Empty:
                self._hung[row], self._worker = self._worker.thread, _Worker()
        return None, f"no answer within {timeout_s:g} s"
