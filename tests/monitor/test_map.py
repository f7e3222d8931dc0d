"""The map of a field, in headless Chromium."""

import numpy as np
import pytest

import orchestrator
from orchestrator.monitor.reading.overlay import read_runs
from orchestrator.monitor.report import report

expect = pytest.importorskip("playwright.sync_api").expect

NAME = "<img src=x onerror=alert(1)></script>"
COLOR = """(canvas, [u, v]) => [...canvas.getContext("2d")
    .getImageData(u * canvas.width, v * canvas.height, 1, 1).data]"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Nine sensors. The warm side turns from north to south, and the middle one reads too high."""
    folder, rng = tmp_path_factory.mktemp("field"), np.random.default_rng(0)
    spots = {NAME if i == 4 else f"s{i}": divmod(i, 3) for i in range(9)}
    places = [f"{name},{x},{y}\n" for name, (x, y) in spots.items()]
    readings = [
        f"{name},{t},{y * np.cos(t / 10) + 20 * (name == NAME and t > 5) + rng.normal(0, 0.05)}\n"
        for name, (_, y) in spots.items()
        for t in range(30)
    ]
    (folder / "places.csv").write_text("".join(["id,x,y\n", *places]))
    (folder / "readings.csv").write_text("".join(["sensor,time,value\n", *readings]))
    graph = {"kind": "positions", "path": str(folder / "places.csv")}
    problem = {"kind": "field", "data": str(folder / "readings.csv")}
    return orchestrator.run(
        {"graph": graph, "problem": problem}, out=folder / "run", nodes=1
    ).folder


@pytest.mark.parametrize("view", ["page", "report"])
def test_the_slider_moves_the_field_and_its_suspects(run, view, page, serve):
    if view == "page":
        page.goto(serve(run)[1].address)
    else:
        (path := run / "report.html").write_text(report(read_runs([run])), "utf-8")
        page.goto(path.as_uri())
    canvas = page.locator(".map canvas")

    def seen():
        north, south, middle = (canvas.evaluate(COLOR, [0.5, v]) for v in (0.02, 0.98, 0.5))
        return north[0] > north[2], south[0] > south[2], middle[:3]

    expect(canvas).to_have_attribute("aria-label", f"The field at 29. Suspects: {NAME}")
    assert seen() == (False, True, [0xC2, 0x18, 0x8B])
    page.get_by_label("Time", exact=True).fill("2")
    expect(canvas).to_have_attribute("aria-label", "The field at 2. Suspects: none")
    assert seen() == (True, False, [0x18, 0x20, 0x2E])
    expect(page.locator(".map li").first).to_contain_text(f"{NAME} was off from 6 to the end")
    page.locator(".map li button").click()
    assert NAME in canvas.get_attribute("aria-label")
    assert page.complaints == []
