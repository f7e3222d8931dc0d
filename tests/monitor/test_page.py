"""The page and the report, in headless Chromium."""

import re
import signal
import time

import pytest

from orchestrator.monitor.reading.overlay import read_runs
from orchestrator.monitor.report import report
from tests.harness import topology, wait_for, write_toml
from tests.monitor.folders import HOSTILE, SHOWN, node, write_metrics, write_run, write_status

expect = pytest.importorskip("playwright.sync_api").expect

ORACLE = """
import pathlib, time

def make(agent_id, rng, switch, complaint):
    faults = [complaint] * (agent_id == 0)

    def gradient(x):
        if faults:
            raise ValueError(faults.pop())
        if agent_id == 2 and pathlib.Path(switch).exists():
            time.sleep(1.5)
        return x - 1 + rng.normal(size=x.shape)

    return gradient
"""


def test_a_real_run_advances_slows_loses_an_agent_and_ends(tmp_path, spawn, page):
    (tmp_path / "oracle.py").write_text(ORACLE)
    switch = tmp_path / "slow"
    problem = {"kind": "python", "oracle": "oracle.py:make", "dimension": 2, "optimum": [1, 1]}
    problem["options"] = {"switch": str(switch), "complaint": HOSTILE}
    network = {"min_round_s": 0.05, "silence_timeout_s": 60}
    content = topology(3, 10**6, name=HOSTILE, problem=problem, network=network)
    run = spawn.orchestrator("run", write_toml(tmp_path / "t.toml", content), "--web=0")
    page.goto(wait_for(lambda: re.search(r"http://\S+", run.output))[0])

    counter = page.locator("#round")
    expect(counter).to_have_text(re.compile("[1-9]"))
    expect(counter).not_to_have_text(counter.inner_text())
    expect(page.locator("#quality .trace").first).to_be_attached()
    expect(page.locator("#name")).to_have_text(SHOWN)
    expect(page.locator("#events")).to_contain_text("<img src=x onerror=alert(1)>")
    expect(page.locator("#barrier b")).to_have_text("Nobody")

    switch.touch()
    expect(page.locator("#barrier b")).to_have_text("Agent 2")
    expect(page.locator('#rows [data-agent="2"]')).to_contain_text("slow")
    switch.unlink()

    expect(page.locator("#lost b")).to_have_text("Nobody")
    run.nodes()["1"].kill()
    expect(page.locator("#lost b")).to_have_text("Agent 1")
    expect(page.locator("#rows tr").first).to_contain_text("lost")

    run.send_signal(signal.SIGINT)
    assert page.complaints == []
    expect(page.locator("#notice")).to_contain_text("The run has ended")
    expect(page.locator("#status")).to_have_text("interrupted")
    expect(page.locator("body")).not_to_have_class("stale")
    output = run.finish(130)
    assert "\x1b" not in output and "of 1,000,000" in output


@pytest.mark.slow
def test_an_agent_is_found_clicked_and_told_apart(tmp_path, serve, page, monkeypatch):
    monkeypatch.setenv("P2P_AGENT_WEB_TOKEN", "secret")
    write_run(tmp_path, 625, {500: HOSTILE}, status="finished", suspects=[500], attacked=[7])
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(serve(tmp_path)[1].address)
    rows = page.locator("#rows tr")
    expect(rows.nth(0).locator(".pill")).to_have_text(["! looks poisoned"])
    expect(rows.nth(1).locator(".pill")).to_have_text(["◆ attacked"])

    page.fill("#find", "onerror")
    expect(rows).to_have_count(1)
    rows.first.press("Enter")
    expect(page.locator("#detail h2")).to_have_text(f"Agent 500 ({SHOWN})")
    expect(page.locator("#detail")).to_contain_text("499, 501")
    expect(page.locator("#charts")).to_contain_text("agent 500")
    page.keyboard.press("Escape")
    expect(page.locator("#detail")).to_be_hidden()

    box = page.locator("#graph").bounding_box()
    top = (box["height"] - min(box["width"], box["height"])) / 2 + 5
    page.click("#graph", position={"x": box["width"] / 2, "y": top})
    expect(page.locator("#detail h2")).to_have_text("Agent 0")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.complaints == []


@pytest.mark.slow
def test_old_data_looks_stale_and_the_page_reconnects(tmp_path, serve, page):
    fresh = time.time() + 3600
    server, listener = serve(write_run(tmp_path, updated=fresh))
    port = listener.socket.getsockname()[1]
    page.goto(listener.address)
    expect(page.locator("#status")).to_have_text("running")

    write_status(tmp_path, [node(range(4))], updated=time.time() - 600)
    expect(page.locator("#notice")).to_contain_text("written nothing for 10 min")
    expect(page.locator("body")).to_have_class("stale")

    server.close()
    expect(page.locator("#notice")).to_contain_text("No connection")
    write_status(tmp_path, [node(range(4))], updated=fresh, round=77)
    serve(tmp_path, str(port))
    expect(page.locator("#round")).to_have_text("77")
    expect(page.locator("body")).not_to_have_class("stale")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["graph.js", "plotly.min.js"])
def test_a_script_that_fails_to_load_is_fetched_again(tmp_path, serve, page, name):
    page.route(f"**/{name}", lambda route: route.abort(), times=1)
    page.goto(serve(write_run(tmp_path))[1].address)
    expect(page.locator("#quality .trace")).to_have_count(1)
    assert any("ERR_FAILED" in complaint for complaint in page.complaints)


def test_the_report_overlays_runs_with_no_server(tmp_path, page):
    folders = [write_run(tmp_path / name, name=HOSTILE, status="finished") for name in "ab"]
    (tmp_path / "report.html").write_text(report(read_runs(folders)))
    page.goto((tmp_path / "report.html").as_uri())
    chart = page.locator(".chart").first
    expect(chart.locator(".trace")).to_have_count(2)
    expect(page.locator("h1")).to_have_text(SHOWN)
    page.get_by_label("(a)").uncheck()
    expect(chart.locator(".trace")).to_have_count(1)
    chart.hover()
    expect(chart.locator(".hoverlayer")).to_contain_text(SHOWN)
    assert page.complaints == []


def test_curves_are_sketched_until_plotly_has_started(tmp_path, serve, page):
    blocked = True
    page.route("**/plotly.min.js", lambda route: route.abort() if blocked else route.continue_())
    page.goto(serve(write_run(tmp_path))[1].address)
    expect(page.locator("#quality .sketch")).to_have_count(1)
    inked = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(Boolean)"
    assert page.locator("#quality .sketch").evaluate(inked)
    blocked = False
    expect(page.locator("#quality .trace")).to_have_count(1)
    expect(page.locator(".sketch")).to_have_count(0)


def test_noise_at_the_bottom_is_level_and_a_real_rise_is_not(tmp_path, serve, page):
    write_run(tmp_path, status="finished")
    page.goto(serve(tmp_path)[1].address)
    for last, verdict in [(0.64, "→ Level"), (20, "↗ Getting worse"), (0.2, "↘ Converging")]:
        errors = [329, 40, 3, *[0.45, 0.5] * 14, *[last] * 10]
        rows = "".join(f"{t},{error}\n" for t, error in enumerate(errors, 1))
        (tmp_path / "metrics.csv").write_text(f"round,error_max\n{rows}")
        expect(page.locator("#trend b")).to_have_text(verdict)


def test_agents_that_only_differ_more_are_not_getting_worse(tmp_path, serve, page):
    write_run(tmp_path, status="finished", metrics={"disagreement": 20})
    rows = "".join(f"{t},{gap}\n" for t, gap in enumerate([1] * 30 + [20] * 10, 1))
    (tmp_path / "metrics.csv").write_text(f"round,disagreement\n{rows}")
    page.goto(serve(tmp_path)[1].address)
    expect(page.locator("#trend b")).to_have_text("↗ Rising")


@pytest.mark.slow
def test_a_million_rounds_reach_the_page_thinned(tmp_path, serve, page):
    write_run(tmp_path, 625, status="finished", round=10**6, rounds=10**6)
    write_metrics(tmp_path, 10**6)
    page.goto(serve(tmp_path)[1].address)
    expect(page.locator("#quality .trace")).to_have_count(1)
    rounds = page.locator("#quality").evaluate("chart => chart.data[0].x")
    assert len(rounds) <= 1017 and (rounds[0], rounds[-1]) == (1, 10**6)
    assert page.complaints == []


def test_shortened_links_are_drawn_and_listed(tmp_path, serve, page):
    fresh = time.time() + 3600
    page.goto(serve(write_run(tmp_path, updated=fresh))[1].address)
    expect(page.locator("#marks")).to_contain_text("looks poisoned")
    picture = "document.getElementById('graph').toDataURL()"
    before = page.evaluate(picture)
    write_run(tmp_path, updated=fresh, shortened=[[0, 1], [2, 1]])
    expect(page.locator('#rows [data-agent="1"]')).to_contain_text("shortened by 2")
    expect(page.locator("#marks")).to_contain_text("messages shortened")
    assert page.evaluate(picture) != before and page.complaints == []
