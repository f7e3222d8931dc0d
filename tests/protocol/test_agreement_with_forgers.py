"""Sites that tell each neighbor something else, of themselves and of the others."""

import pytest

from orchestrator.topology.graphs import Ring
from p2p_agent.protocol import gather, wire
from p2p_agent.protocol.gather import SETTLED, VOID, entry_of
from p2p_agent.protocol.trust import doubted
from tests.protocol.agreeing import STARTUP_S, Sites

LIES = ["two-faced", "fickle", "hearsay", "settled", "unconfirmed", "empty promise"]
TALES = [b"one tale", b"another", b"a third"]


def ring(agents, reach):
    return Ring(kind="ring", agents=agents, reach=reach).build(0).graph


def forger(sites, liar, lie):
    rng = sites.rng
    tale_for = {to: rng.choice(TALES[: rng.randint(2, 3)]) for to in sites.peers.graph}

    def tamper(data, to):
        if isinstance(message := wire.decode(data), wire.Piece):
            return data
        tale = rng.choice(TALES) if lie == "fickle" else tale_for[to]
        about = {"hearsay": sites.peers.graph, "settled": sites.peers.graph, "unconfirmed": []}
        forged = {i: entry_of(i, 2**60, tale) for i in about.get(lie, [liar])}
        if forged and lie != "empty promise" and rng.random() < 0.5:
            return wire.encode(wire.Piece(message.run, liar, 0, 0.0, 0, tale, forged[liar].digest))
        entries = {entry.agent: entry for entry in sites.nodes[liar].listing} | forged
        listing = b"".join(gather._ENTRY.pack(*entries[i]) for i in sorted(entries))
        depth = {"settled": SETTLED, "unconfirmed": 0}.get(lie, message.depth)
        return wire.encode(message._replace(listing=listing, depth=depth))

    return tamper


def settle(seed, graph, liars, lie, forgers):
    """The honest nodes hold the same profiles, and each other's true ones."""
    sites = Sites(seed, False, False, graph, forgers)
    sites.tampers = {liar: forger(sites, liar, lie) for liar in liars}
    for i in graph:
        sites.at(sites.rng.uniform(0, 1), sites.boot, i)
    sites.run()
    honest = [i for i in graph if i not in liars]
    for i in honest:
        assert all(sites.held(i).get(j) == sites.own[j] for j in honest), "a site is misquoted"
        assert sites.held(i) == sites.held(honest[0]), "the nodes differ"
    return sites


@pytest.mark.parametrize("lie", LIES)
def test_one_forger_among_five_neither_splits_nor_misquotes_the_others(lie):
    for seed in range(2):
        settle(seed, ring(5, 2), [0], lie, forgers=1)


@pytest.mark.slow
@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize(("agents", "reach", "liars"), [(12, 4, [0]), (11, 5, [0, 4])])
def test_nor_do_forgers_on_a_ring_or_two_of_them(lie, agents, reach, liars):
    settle(LIES.index(lie), ring(agents, reach), liars, lie, len(liars))


@pytest.mark.parametrize(
    ("graph", "lie", "complaint"),
    [(ring(5, 2), "two-faced", "differ"), (ring(7, 2), "hearsay", "misquoted")],
)
def test_control_without_forgers_one_does(graph, lie, complaint):
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(4):
            settle(seed, graph, [0], lie, forgers=0)


def test_a_forger_that_never_confirms_holds_no_one_up():
    def last_to_settle(forgers):
        lines = settle(1, ring(5, 2), [0], "unconfirmed", forgers).transcript
        return max(float(line.split()[0]) for line in lines if "node 0" not in line)

    assert last_to_settle(1) < STARTUP_S < last_to_settle(0)


def test_a_latecomer_takes_what_the_others_settled_on_and_not_a_forgers_word():
    sites = Sites(0, False, False, ring(6, 3), forgers=1)
    sites.tampers = {0: forger(sites, 0, "settled")}
    for i in range(6):
        sites.at(3 * STARTUP_S * (i == 5), sites.boot, i)
    sites.run()
    assert sites.held(5) == sites.held(1) and sites.held(5)[5] == VOID


def test_a_graph_too_sparse_for_witnesses_takes_fewer():
    assert [doubted(ring(20, reach), 2) for reach in (1, 2, 3)] == [0, 1, 2]
    settle(0, ring(6, 1), [], "", forgers=1)
