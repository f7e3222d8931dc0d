"""Starts nodes from a topology file, collects their telemetry and shows it.

The names in `__all__` are the whole Python API.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orchestrator.api import (
        InputError,
        Result,
        RunError,
        Study,
        fit,
        load,
        load_model,
        resume,
        run,
    )

__all__ = [
    "InputError",
    "Result",
    "RunError",
    "Study",
    "fit",
    "load",
    "load_model",
    "resume",
    "run",
]


def __getattr__(name: str) -> object:
    # Not imported above: the command must set BLAS's threads before numpy loads.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from orchestrator import api

    return getattr(api, name)
