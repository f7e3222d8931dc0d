"""Private nodes that are started by hand: thresholds of their own, dropouts, and the log."""

import shutil
import signal

import numpy as np

from benchmarks.studies.made_up import distances, hospitals, pooled, problem, simulated, table_of
from p2p_agent.transport.keys import new_key, write_key
from tests.harness import final, read_json
from tests.privacy.owners import NETWORK, Owners

FRAME, STUDY = hospitals(2, [300, 250, 200, 350]), problem("logistic")
SLOW = NETWORK | {"min_round_s": 0.04}
LINEAR = {"kind": "logistic", "label": "died", "categorical": ["arm"], "scaling": "standard"}


def split(frame, *columns):
    return [rows[[*columns] or frame.columns[1:]] for _, rows in frame.groupby("site")]


def test_on_a_ring_with_keys_all_get_the_simulated_table_and_one_owner_gets_the_evidence(spawn):
    frame = FRAME.assign(died=FRAME["died"] ^ (FRAME["site"] == "h02"))
    owners = Owners(spawn, split(frame), STUDY, ring=True)
    keys = [new_key() for _ in range(4)]
    for agent, key in enumerate(keys):
        write_key(spawn.folder / f"{agent}.key", key)
        owners.content["peers"][agent]["public_key"] = key.public
    nodes = [owners.start(agent, "--key", f"{agent}.key", collector=None) for agent in range(4)]
    logs, expected = [node.finish() for node in nodes], simulated(frame, STUDY, privacy={})
    for agent, log in enumerate(logs):
        assert "Left out: agent 2. Its outcome looks reversed." in log
        assert ("times as likely" in log + owners.log(agent)) == (agent == 2)
        assert owners.table(agent).equals(table_of(expected.study.table))
    assert len({(spawn.folder / f"out{agent}/model.json").read_text() for agent in range(4)}) == 1
    for line in ["regression died ~ arm", keys[3].public, "Sent under masks", "Ended: finished"]:
        assert line in owners.log(0)
    assert (spawn.folder / "out0/privacy.log").stat().st_mode & 0o077 == 0


def test_the_strictest_site_sets_the_thresholds(spawn):
    owners = Owners(spawn, split(FRAME), STUDY)
    nodes = [owners.start(a, privacy={"min_count": 200 if a == 3 else 1}) for a in range(4)]
    assert all("fewer than 200 rows" in node.finish(2) for node in nodes)


def test_nothing_is_sent_to_a_node_with_no_privacy(spawn):
    owners = Owners(spawn, split(FRAME)[:3], STUDY, network=NETWORK | {"startup_timeout_s": 20})
    owners.start(2, privacy=None)
    for agent, node in enumerate([owners.start(0), owners.start(1)]):
        assert "agent 2 has no [privacy]" in node.finish(1)
        assert "Sent under masks" not in owners.log(agent)


def test_the_others_finish_without_a_site_that_dies_and_take_back_one_that_returns(spawn):
    owners = Owners(spawn, split(frame := hospitals(3, [200] * 5)), STUDY, network=SLOW)
    nodes = owners.start_all()
    owners.wait_for_round(0, 15)
    nodes[3].kill(), nodes.pop().kill()
    nodes[3] = owners.start(3, "--resume")
    for agent, node in enumerate(nodes):
        assert "Absent: agent 4" in node.finish()
        rest = pooled(frame[frame["site"] != "h04"], STUDY)
        assert max(distances(owners.table(agent), rest)) < 1e-5
    assert "Absent: agent 4" in owners.collector.finish()


def test_below_min_sites_the_nodes_stop_and_say_why_and_resume(spawn):
    network = SLOW | {"silence_timeout_s": 2}
    owners = Owners(spawn, split(FRAME), STUDY, network=network, privacy={"min_sites": 4})
    nodes = owners.start_all()
    owners.wait_for_round(0, 15)
    nodes.pop().kill()
    why = "only 3 sites, and privacy.min_sites is 4 (agent 3 absent)"
    assert all(why in node.finish(1) for node in [*nodes, owners.collector])
    [node.finish() for node in owners.start_all("--resume")]
    assert max(distances(owners.table(3), pooled(FRAME, STUDY))) < 1e-5


def test_an_interrupt_changes_no_bit_and_changed_rows_do_not_resume(spawn):
    sites = split(FRAME, "died", "arm", "age", "bmi")
    owners = Owners(spawn, sites, LINEAR | {"finish": "never"})
    [node.finish() for node in owners.start_all()]
    whole = final(spawn.folder / "out0")
    for agent in range(4):
        (spawn.folder / f"out{agent}").rename(spawn.folder / f"whole{agent}")
    nodes = [owners.start(agent, network=SLOW) for agent in range(4)]
    owners.wait_for_round(0, 30)
    [node.send_signal(signal.SIGINT) for node in nodes]
    [node.finish(130) for node in nodes]
    [node.finish() for node in owners.start_all("--resume")]
    assert np.array_equal(final(spawn.folder / "out2"), whole)
    assert read_json(spawn.folder / "out2/summary.json")["model"]["training"]["rows"] == len(FRAME)

    sites[1].assign(died=np.r_[1 - sites[1]["died"][:1], sites[1]["died"][1:]]).to_csv(
        spawn.folder / "rows-of-1.csv", index=False
    )
    nodes = owners.start_all("--resume")
    assert "rows have changed" in nodes.pop(1).finish(2)
    [node.finish() for node in nodes]


def test_a_site_that_comes_late_with_a_new_level_or_has_lost_its_folder_stays_out(spawn):
    sites = split(hospitals(3, [200] * 5), "arm", "age")
    sites[4] = sites[4].replace({"arm": {"a": "c"}})
    network = NETWORK | {"startup_timeout_s": 8}
    owners = Owners(spawn, sites, {"kind": "describe"}, rounds=1, network=network)
    [node.finish() for node in [owners.start(agent) for agent in range(4)]]
    shutil.rmtree(spawn.folder / "out3")
    *nodes, lost, late = [owners.start(agent, "--resume", network=NETWORK) for agent in range(5)]
    assert "may have changed" in lost.finish(2) and "has the level 'c'" in late.finish(2)
    assert all("Absent: agent 4" in node.finish() for node in nodes)


def test_a_stricter_site_can_come_late_and_a_dropout_that_leaves_a_small_cell_can_be_waited_out(
    spawn,
):
    frame = FRAME.assign(stage=np.where(FRAME.groupby("site").cumcount() < 9, "iv", "i"))
    frame.loc[frame["site"].isin(["h01", "h02"]), "stage"] = "i"
    study = problem("gaussian", "sbp ~ age + stage")
    owners = Owners(spawn, split(frame), study, network=SLOW)
    nodes = owners.start_all()
    owners.wait_for_round(0, 15)
    nodes.pop().kill()
    nodes.pop().kill()
    nodes.append(owners.start(2, "--resume", privacy={"min_count": 10}))
    assert all("without agent 3, stage has a level" in node.finish(1) for node in nodes)
    nodes = [
        owners.start(a, "--resume", privacy={"min_count": 10 if a == 2 else 5}) for a in range(4)
    ]
    [node.finish() for node in nodes]
    assert max(distances(owners.table(0), pooled(frame, study))) < 1e-5


def test_a_late_site_whose_thresholds_the_rows_miss_leaves_the_run_resumable(spawn):
    owners = Owners(spawn, split(FRAME), STUDY, network=SLOW)
    nodes = owners.start_all()
    owners.wait_for_round(0, 15)
    nodes.pop().kill()
    nodes.append(owners.start(3, "--resume", privacy={"min_count": 500}))
    assert all("has raised its thresholds" in node.finish(1) for node in nodes)
    [node.finish() for node in owners.start_all("--resume")]


def test_rows_cannot_be_mended_in_place_once_their_exact_mean_has_been_taken(spawn):
    sites = split(FRAME.assign(stage=np.where(FRAME.index == 0, "iv", FRAME["arm"])))
    owners = Owners(spawn, sites, problem("gaussian", "sbp ~ center(age) + stage"))
    assert all("stage has a level" in node.finish(2) for node in owners.start_all())
    sites[0][1:].to_csv(spawn.folder / "rows-of-0.csv", index=False)
    nodes = owners.start_all("--resume")
    assert {node.wait(150) for node in nodes} <= {1, 2}  # the last may find the others gone
    assert any("may have changed" in node.output for node in nodes)
