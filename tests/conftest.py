import os
import signal
import tempfile
from pathlib import Path

import hypothesis
import pytest

from p2p_agent.node.process import single_threaded_blas

os.environ.update(single_threaded_blas())
os.environ["P2P_AGENT_CACHE"] = str(Path(tempfile.gettempdir(), f"p2p-test-cache-{os.getuid()}"))
os.environ["P2P_AGENT_MIRROR"] = "file:///nonexistent"  # no test may start a real download
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # each node would compile the package again
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's children ignore it
hypothesis.settings.register_profile(
    "steady", derandomize=True, suppress_health_check=[hypothesis.HealthCheck.too_slow]
)
hypothesis.settings.load_profile("steady")


@pytest.fixture
def spawn(tmp_path):
    """Start a command in the test's folder, and end it and its children with the test."""
    from tests.harness import Spawner

    with Spawner(tmp_path) as spawner:
        yield spawner


def pytest_collection_modifyitems(items):
    for item in items:
        if {"spawn", "cli", "browser", "sites", "network"} & {
            *item.fixturenames
        } or "processes" in item.path.parts:
            item.add_marker("processes")
