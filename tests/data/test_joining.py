"""What each owner of a file makes of the others' profiles."""

import json
from pathlib import Path

import numpy as np
import pytest

from p2p_agent.data.dataset import load, pin
from p2p_agent.data.settings import BINARY
from p2p_agent.data.sites.agreement import own_profiles
from p2p_agent.errors import InputError
from p2p_agent.files.toml import validate
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.supervised.oracle import shares
from p2p_agent.settings.peers import Peers
from tests.data.samples import load_content, write

AGENTS = [0, 1, 2, 3]
KEYS = {"categorical": ["city"], "missing": "mean", "scaling": "standard"}


def columns(agent):
    """Site 0 lacks a class, and each has a city of its own."""
    rng, count = np.random.default_rng(agent), 20 + 10 * agent
    return {
        "age": ["", *rng.normal(50 + agent, 9, count - 1)],
        "city": rng.choice(["", "Bern", f"town {agent}"], count),
        "dose": rng.lognormal(3, 0.3, count),
        "label": rng.choice(["no", "yes"][: agent + 1], count),
    }


def csv(table):
    rows = [table, *zip(*table.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def network(changed=None, **keys):
    for agent in AGENTS:
        table = (changed or {}).get(agent) or columns(agent)
        write(f"{agent}.csv", csv(dict(reversed(table.items())) if agent % 2 else table))
    problem = {"kind": "logistic", "data": "{agent}.csv", "partition": "files"} | KEYS | keys
    entries = [
        {"id": i, "address": f"ipc:///{i}", "neighbors": [i ^ 1, i ^ 2], "name": "ABCD"[i]}
        for i in AGENTS
    ]
    peers = validate(Peers, {"rounds": 1, "problem": problem, "peers": entries}, Path("peers"))
    return peers, {i: own_profiles(peers.problem, BINARY, [i], 0)[i] for i in AGENTS}


def agreed(peers, told, agent, own=None):
    block, forgers = Block(peers.graph, [agent], 0), peers.algorithm.forgers
    return peers.problem.agreed(told, {agent: own or told[agent]}, block, peers.names, forgers)


@pytest.mark.parametrize("missing", ["mean", "zero", "drop"])
def test_every_owner_finds_what_the_orchestrator_pins_and_pooling_gives(missing):
    peers, told = network(missing=missing)
    pinned = pin(peers.problem, BINARY, AGENTS)
    assert all(agreed(peers, told, agent) == (pinned, []) for agent in AGENTS)

    everything = {name: np.concatenate([columns(i)[name] for i in AGENTS]) for name in columns(0)}
    pooled = load_content(csv(everything), **KEYS | {"missing": missing})
    apart = [load(pinned, BINARY, AGENTS, [agent], 0) for agent in AGENTS]
    np.testing.assert_allclose(np.vstack([d.features for d in apart]), pooled.features, atol=1e-12)
    assert apart[0].classes == pooled.classes
    assert apart[0].counts == {agent: len(data.targets) for agent, data in enumerate(apart)}


def test_libsvm_sites_of_several_widths_pool_as_one_file():
    texts = ["1 1:2\n0 1:3", "0 2:1\n1 1:1 4:2", "1 3:5", "0 1:1"]
    peers, _ = network()
    for agent, text in enumerate(texts):
        write(f"{agent}.csv", text)
    pinned = pin(peers.problem.changed(categorical=None), BINARY, AGENTS).pinned
    pooled = load_content("\n".join(texts), scaling="standard").fitted
    np.testing.assert_allclose([pinned.means, pinned.deviations], [pooled.means, pooled.deviations])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({k.replace("dose", "mg"): v for k, v in columns(0).items()}, r'\["dose"\].*\["mg"\]'),
        (columns(0) | {"id": range(20)}, r'ignore = \["id"\]'),
        (columns(0) | {"label": ["maybe"] * 20}, r'labels \["maybe"\]'),
    ],
)
def test_a_misfit_is_named_with_its_column_and_the_others_go_on(table, message):
    peers, told = network({0: table})
    with pytest.raises(InputError, match=rf"agent 0 \(A\), .*0.csv: .*{message}"):
        agreed(peers, told, 0)
    settings, [warning] = agreed(peers, told, 2)
    assert warning.startswith("agent 0 (A): ") and settings.classes == ["no", "yes"]


def test_with_no_majority_nobody_goes_on():
    peers, told = network({1: columns(1) | {"id": range(30)}})
    with pytest.raises(InputError, match=r'agent 1 \(B\): .*ignore = \["id"\]'):
        agreed(peers, {agent: told[agent] for agent in (0, 1)}, 0)


def test_a_latecomer_takes_what_was_agreed_and_is_still_compared():
    peers, told = network({3: columns(3) | {"city": ["Bern"] * 50, "dose": 2e4 + np.arange(50)}})
    own = told.pop(3)
    (early, [warning]), (late, _) = agreed(peers, told, 0), agreed(peers, told, 3, own)
    assert "agent 3 (D) did not come" in warning and early.pinned.rows == [20, 30, 40, 30]
    data = load(late, BINARY, AGENTS, [3], 0)
    assert data.terms == load(early, BINARY, AGENTS, [0], 0).terms
    assert "'dose'" in data.warnings[0] and np.abs(data.features[:, -1]).max() < 1e-9


def lie(text, row, value, **keys):
    profile = json.loads(text)
    profile["moments"][row][0] = value
    return json.dumps(profile | keys).encode()


@pytest.mark.parametrize(
    ("row", "value", "keys"),
    [(1, 1e9, {}), (2, 1e30, {}), (2, -1.0, {}), (0, 1e6, {}), (1, 50.0, {"width": 9})],
)
def test_one_site_cannot_set_the_scaling_by_what_it_says(row, value, keys):
    peers, told = network()
    settings, warnings = agreed(peers, told | {0: lie(told[0], row, value, **keys)}, 2)
    age = 0 if settings.pinned.columns[0] == "age" else -1
    assert 45 < settings.pinned.means[age] < 60 and 6 < settings.pinned.deviations[age] < 12
    assert warnings[0].startswith("agent 0 (A): ")


def test_control_with_no_screening_it_can():
    peers, told = network(outliers="keep")
    assert agreed(peers, told | {0: lie(told[0], 1, 1e9)}, 2)[0].pinned.means[0] > 1e8


def with_a_forged_profile(forgers, forge):
    peers, told = network()
    profile = json.loads(told[3])
    forge(profile)
    peers = peers.replace(algorithm=peers.algorithm.changed(forgers=forgers))
    return agreed(peers, told | {3: json.dumps(profile).encode()}, 0)


def test_against_forgers_a_profile_cannot_take_the_scaling_beyond_the_honest_sites():
    def forge(profile):
        age, (present, means, squares, *_) = profile["columns"].index("age"), profile["moments"]
        profile["rows"] = present[age] = 10**7
        means[age], squares[age] = 200, 1e7 * 100**2

    def age(forgers):
        pinned = with_a_forged_profile(forgers, forge)[0].pinned
        return pinned.means[0], pinned.deviations[0]

    assert age(1) == pytest.approx((51, 9), abs=3)
    assert min(age(0)) > 90


def test_against_forgers_a_profile_cannot_bloat_the_model():
    def forge(profile):
        profile["rows"] = 10**4
        profile["categories"]["city"] = {f"nowhere {at}": 1 for at in range(5000)}

    problem, warnings = with_a_forged_profile(1, forge)
    assert len(problem.pinned.means) < 10 and "far more than the other sites" in warnings[0]
    assert len(with_a_forged_profile(0, forge)[0].pinned.means) > 5000


@pytest.mark.parametrize(("forgers", "honest_share"), [(2, 0.5), (0, 0)])
def test_forgers_claims_of_rows_leave_the_honest_sites_half_of_the_weight(forgers, honest_share):
    peers, _ = network()
    peers = peers.replace(algorithm=peers.algorithm.changed(forgers=forgers))
    given = shares(peers.problem, peers.algorithm, dict(enumerate([10**7] * 2 + [50] * 9)))
    assert sum(given[site] for site in range(2, 11)) == pytest.approx(honest_share, abs=1e-3)
