"""Faults in the middle of an analysis, with the default timeouts."""

import time

import pytest

from tests.harness import events, wait_for, wait_for_round
from tests.site.asking import FORMULA, FRAME, ask, is_pooled_table, start, used, workers

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]
ALL = {*FRAME.site}


def build(sites, listeners_hold_data=False):
    for name in () if listeners_hold_data else ("east", "west"):
        sites.add(name, listens=True)
    for at, (name, rows) in enumerate(FRAME.groupby("site")):
        listens = listeners_hold_data and at < 2
        sites.add(name, rows.drop(columns="site"), listens, proxy=not listens)
    sites.settle()


def under_way(sites, asker, round_s=0.05):
    pace = "--set", f"network.min_round_s={round_s}"
    asking = start(sites, asker, "fit", FORMULA, *pace)
    wait_for_round(asking.out, 10)
    return asking


def test_losing_either_listener_stops_nothing(sites):
    build(sites)
    for listener in ("east", "west"):
        asking = under_way(sites, "h02")
        sites.kill(listener)
        asking.finish()
        assert used(asking.out) == ALL and is_pooled_table(asking.out)
        assert not events(asking.out, "lost")
        sites.serve(listener)
        sites.settle()
    sites.kill("east"), sites.kill("west")
    assert "1 can take part" in ask(sites, "h02", "describe", code=1).output, "control"


def test_a_killed_site_is_listed_as_absent_and_is_in_the_next_analysis(sites):
    build(sites, listeners_hold_data=True)
    for victim in ("h00", "h01", "h04"):
        asking = under_way(sites, "h02")
        sites.kill(victim)
        assert f"Absent: {victim}" in asking.finish()
        assert used(asking.out) == ALL - {victim} and is_pooled_table(asking.out)
        sites.serve(victim)
        sites.settle()
    assert used(ask(sites, "h04", "describe").out) == ALL


@pytest.mark.parametrize(
    ("victim", "round_s", "back_in_time"),
    [("h04", 0.25, True), ("h04", 0.02, False), ("h02", 0.02, False)],
    ids=["it comes back", "it comes back too late", "it is the asker"],
)
def test_a_link_is_cut_for_30_s(sites, victim, round_s, back_in_time):
    build(sites, listeners_hold_data=True)
    asking = under_way(sites, "h02", round_s)
    sites.proxies[victim].cut = True
    time.sleep(30)
    sites.proxies[victim].cut = False
    asking.finish()
    assert used(asking.out) == ALL - {victim * (not back_in_time)} and is_pooled_table(asking.out)
    sites.settle()
    wait_for(lambda: not workers(sites))


def test_the_sites_keep_the_result_if_the_askers_serve_dies(sites):
    build(sites)
    asking = under_way(sites, "east")
    sites.kill("east")
    assert "`p2p-site serve east` has stopped" in asking.finish(1)
    [summary] = wait_for(lambda: [*sites.home("h03").results.glob("*/summary.json")])
    assert used(summary.parent) == ALL and is_pooled_table(summary.parent)


def test_a_member_that_is_removed_drops_out_of_the_analysis(sites):
    build(sites, listeners_hold_data=True)
    asking = under_way(sites, "h02")
    sites.site("remove", "h00", "h01")
    asking.finish()
    assert used(asking.out) == ALL - {"h01"} and is_pooled_table(asking.out)
