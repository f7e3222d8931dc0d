import pytest

from benchmarks.network.sites import Sites, hospitals_behind_listeners
from tests.site.asking import FRAME


@pytest.fixture
def sites(tmp_path):
    with Sites(tmp_path) as own:
        yield own
    check_no_bug(own)


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    with Sites(tmp_path_factory.mktemp("network")) as own:
        hospitals_behind_listeners(own, FRAME[FRAME.site < "h04"])
        yield own
    check_no_bug(own)


@pytest.fixture
def network(standing):
    """Four hospitals, of which two listen. A test may change their policies and files."""
    files = [*standing.folder.glob("*/site.toml"), *standing.folder.glob("rows-of-*")]
    before = {path: path.read_bytes() for path in files}
    yield standing
    for path, content in before.items():
        path.write_bytes(content)


def check_no_bug(sites):
    for path in [*sites.folder.glob("*.out"), *sites.folder.glob("*/results/*/node.log")]:
        assert "Traceback" not in path.read_text(), path.read_text()
