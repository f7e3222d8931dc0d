"""What forgers send, and where they can be placed."""

import numpy as np
import pytest

from orchestrator.topology.placement import place, usable_nodes
from p2p_agent.errors import InputError
from p2p_agent.node.engines import make_engine
from tests.networks import network, run_blocks

MINE = """
def make(agent_id, rng, shift):
    def forge(message, victim, round):
        assert victim != 2, "not to this one"
        return message + shift * victim

    return forge
"""


def forging(forgers=0, **attack):
    """Agent 1 hears all the others."""
    return network(
        algorithm={"forgers": forgers}, attacks=[{"kind": "forge", "agents": [1]} | attack]
    )


def sent(**attack):
    """The engine after one step from scattered iterates, and agent 1's message to each victim."""
    made = forging(**attack)
    engine = make_engine(made.topology, made.graph, [*made.graph])
    engine.x[:] = np.random.default_rng(0).normal(1, 1, engine.x.shape)
    with np.errstate(all="ignore"):
        engine.step(0)
    near = engine.neighborhood
    return engine, {victim: near.values[near.row(victim, 1)] for victim in made.graph[1]}


def test_each_victim_gets_its_own_values_and_votes():
    engine, messages = sent(votes="split")
    assert len({message[0] for message in messages.values()}) == 5
    assert abs(messages[0][0]) > 1e9 > np.abs(engine.x).max()
    assert (messages[2][-1], messages[3][-1]) == (-100, 100)


def test_before_its_start_a_forger_tells_the_truth():
    quiet = run_blocks(network(algorithm={})).tobytes()
    assert run_blocks(forging(start=12)).tobytes() == quiet
    assert run_blocks(forging(start=11)).tobytes() != quiet


@pytest.mark.parametrize(
    ("strategy", "way"),
    [
        ("fall-of-empires", lambda z: -z.mean(axis=0)),
        ("little-is-enough", lambda z: z.std(axis=0)),
        ("dissensus", lambda z: 2 * z[0] - z[2] - z[3]),  # agent 0 hears agents 3 and 4
    ],
)
def test_a_pull_has_its_direction_and_the_scale_of_the_honest_spread(strategy, way):
    engine, messages = sent(strategy=strategy, scale=3)
    z = np.delete(engine.x, 1, axis=0)
    spread = np.linalg.norm(z - z.mean(axis=0), axis=1).max()
    assert messages[0][:5] - z[0] == pytest.approx(3 * spread * way(z) / np.linalg.norm(way(z)))


def test_a_disguised_message_is_as_long_as_its_victims_value():
    engine, messages = sent(strategy="little-is-enough", disguised=True)
    assert np.linalg.norm(messages[3][:5]) == pytest.approx(np.linalg.norm(engine.x[3]))


def test_a_users_function_forges_and_tells_the_truth_where_it_fails(tmp_path):
    (path := tmp_path / "mine.py").write_text(MINE)
    engine, messages = sent(strategy="python", attack=f"{path}:make", options={"shift": 10})
    true = engine.neighborhood.own[1]
    assert (messages[3] == true + 30).all() and (messages[2] == true).all()
    assert "not to this one" in engine.faults[1]
    with pytest.raises(InputError, match=r"attacks\[0\].attack: there is no file"):
        forging(strategy="python", attack=f"{tmp_path}/absent.py:make")


@pytest.mark.parametrize(
    ("attack", "nodes", "words"),
    [
        ({"strategy": "dissensus"}, 6, "reads every honest agent's values"),
        ({"strategy": "non-finite"}, 6, "or algorithm.forgers"),
        ({"strategy": "huge"}, 2, "or a node for each"),
    ],
)
def test_a_placement_that_cannot_work_is_refused_and_not_chosen(attack, nodes, words):
    with pytest.raises(InputError, match=words):
        place(forging(**attack), nodes)
    assert usable_nodes(forging(**attack), nodes) == 1
