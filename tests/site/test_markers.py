"""The marker test of tests/privacy, for all that a listener sees."""

import sys

import pytest

from tests.harness import ROOT, write_toml
from tests.privacy.test_markers import LEVEL, NAME, PROBLEMS, STRAY, VALUE, markers_in, planted
from tests.site.asking import ask

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]


def test_no_marker_reaches_a_listener_and_one_with_no_rows_reads_nothing(sites):
    frames = planted(with_names=True)
    sites.add("relay", listens=True)
    for at, rows in enumerate(frames):
        sites.add(str(at), rows, listens=at == 0)
        sites.set_policy(str(at), columns=[*rows.columns])  # the names too

    def everything(name):
        files = [*sites.home(name).folder.rglob("*"), *sites.folder.glob(f"{name}.*")]
        return b"\n".join(path.read_bytes() for path in files if path.is_file())

    for name in ("relay", "0"):
        sites.kill(name)
        sites.serve(name, sys.executable, str(ROOT / "tests/site/tapped.py"))
    sites.settle()
    linear = PROBLEMS["linear"] | {"ignore": ["patient", "diagnosis"]}
    write_toml(sites.folder / "linear.toml", {"rounds": 50, "problem": linear})
    asked = [
        ask(sites, "0", "fit", PROBLEMS["study"]["formula"]),
        ask(sites, "0", "fit", "died ~ age + diagnosis", code=2),
        ask(sites, "0", "fit", "died ~ age + patient", code=None),
        ask(sites, "0", "describe"),
        ask(sites, "0", "run", "linear.toml"),
    ]
    sites.kill("0")  # all must now go through the one with no rows
    sites.settle()
    asked.append(ask(sites, "2", "fit", "died ~ age", "--set", "privacy.min_count=6"))

    runs = [p.read_bytes() for one in asked for p in one.out.rglob("*") if p.is_file()]
    said = [one.output.encode() for one in asked]
    assert markers_in(b"\n".join([everything("relay"), everything("0"), *runs, *said])) == set()
    relayed, own = ((sites.folder / f"{name}.tap").read_bytes() for name in ("relay", "0"))
    assert relayed.count(b"Parcel") > 500
    for word in (b"died ~", b"faulty", b"Intercept"):  # a request, a masked share, a result
        assert word in own and word not in relayed

    found = markers_in(everything("1") + (sites.folder / "rows-of-1.csv").read_bytes())
    assert found >= {NAME, LEVEL, VALUE, STRAY}, "the control: they are found where they are"
    assert markers_in(sites.log("1").encode()) >= {LEVEL, "rows-of-1"}
