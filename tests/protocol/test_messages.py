"""What a barrier does with bytes that no sound peer would send."""

from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2p_agent.files.toml import validate
from p2p_agent.protocol import wire
from p2p_agent.protocol.barrier import Barrier
from p2p_agent.protocol.events import Outcome
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import Trust
from p2p_agent.settings.peers import Peers

ROWS = wire.pack_floats(np.ones(3))
fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def barrier_of(agent, **changes):
    content = {
        "rounds": 100,
        "problem": {"kind": "quadratic"},
        "peers": [{"id": i, "address": f"ipc://{i}", "neighbors": [1 - i]} for i in (0, 1)],
    }
    peers = validate(Peers, content | changes, Path("peers.toml"))
    return Barrier(Neighbors(peers, [agent], 0), Trust(), 3, peers.terms, [0], now=0)


def exchange(*barriers):
    while any(barrier.outbox for barrier in barriers):
        for barrier in barriers:
            outbox, barrier.outbox[:] = [*barrier.outbox], []
            for (link,), data in outbox:
                barriers[link.remote].receive(link.remote, [(None, data)], now=0)


def waiting_in_round_1():
    """Agent 0's barrier, and the values and status that agent 1 would send it."""
    ours, theirs = pair = barrier_of(0), barrier_of(1)
    ours.tick(0)
    exchange(*pair)
    for barrier in pair:
        barrier.start(barrier.meeting.choice, {})
        barrier.post({barrier.links[0].sends: ROWS}, now=0)
    exchange(*pair)
    for barrier in pair:
        barrier.take()
        barrier.post({barrier.links[0].sends: ROWS}, now=0)
    theirs.tick(1)
    values, status = (wire.decode(data) for _, data in theirs.outbox)
    return ours, values, status


def test_control_sound_values_complete_the_round():
    barrier, values, _ = waiting_in_round_1()
    barrier.receive(0, [(None, wire.encode(values))], now=0)
    assert barrier.ready and not barrier.dropped.counts


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("malformed", lambda v: b"\xc1 not msgpack"),
        ("malformed", lambda v: wire.encode(v) + b"more"),
        ("malformed", lambda v: msgpack.packb([wire.VERSION, 0, *v])),
        ("malformed", lambda v: wire.encode(v)[:20]),
        ("malformed", lambda v: wire.encode(v._replace(rows=ROWS[:-1]))),
        ("oversized", lambda v: wire.encode(v._replace(rows=ROWS * 2))),
        ("non-finite", lambda v: wire.encode(v._replace(rows=np.array([1, np.nan, 1]).tobytes()))),
        ("non-finite", lambda v: wire.encode(v._replace(rows=np.full(3, 1e308).tobytes()))),
        ("wrong-run", lambda v: wire.encode(v._replace(run=v.run + 1))),
        ("wrong-version", lambda v: msgpack.packb([wire.VERSION + 1, 0, *v])),
        ("far-future", lambda v: wire.encode(v._replace(round=50))),
        ("impostor", lambda v: wire.encode(v._replace(sender=7))),
    ],
)
def test_bad_values_are_dropped_and_counted(reason, spoil):
    barrier, values, _ = waiting_in_round_1()
    with np.errstate(all="ignore"):
        for _ in range(150):
            barrier.receive(0, [(None, spoil(values))], now=0)
    assert barrier.dropped.counts == {reason: 150}
    assert not barrier.ready and not barrier.links[0].inbox
    assert len(barrier.events) == 3  # the 1st, 10th and 100th


def test_true_is_no_integer():
    barrier, _, status = waiting_in_round_1()
    barrier.receive(0, [(None, wire.encode(status._replace(newest=True)))], now=0)
    assert barrier.dropped.counts == {"malformed": 1}


@pytest.mark.parametrize("ahead", [True, False])
def test_while_rounds_flow_only_a_neighbor_that_is_ahead_gets_heartbeats(ahead):
    """It may be started again, and would then never hear a block that runs on without it."""
    barrier, _, status = waiting_in_round_1()
    if ahead:
        barrier.receive(0, [(None, wire.encode(status._replace(oldest=90, newest=91)))], now=0)
    barrier.outbox.clear()
    for now in np.arange(0.1, 3.5, 0.1).tolist():
        barrier.waiting_since = now  # as after each round's post
        barrier.tick(now)
    assert len(barrier.outbox) == (3 if ahead else 0)


@pytest.mark.parametrize(("needs", "closed"), [(1, True), (-1, False)])
def test_a_new_greeting_takes_back_a_goodbye_but_a_late_request_does_not(needs, closed):
    barrier, _, status = waiting_in_round_1()
    barrier.end(Outcome.FINISHED, now=0)
    statuses = status._replace(outcome="finished"), status._replace(needs=needs)
    barrier.receive(0, [(None, wire.encode(status)) for status in statuses], now=0)
    assert barrier.closed == closed


def test_a_difference_is_reported_by_name_on_both_sides():
    pair = barrier_of(0), barrier_of(1, rounds=99, algorithm={"kind": "dsgd"})
    pair[0].tick(0)
    exchange(*pair)
    for barrier in pair:
        for now in np.arange(0, 1.5, 0.1).tolist():
            barrier.tick(now)
        assert barrier.outcome == Outcome.MISMATCHED
        assert "algorithm" in barrier.links[0].disagreement
        assert "rounds" in barrier.links[0].disagreement
        assert "graph" not in barrier.links[0].disagreement


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(-2, 102)
    | st.floats()
    | st.text(max_size=9)
    | st.binary(max_size=24),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=6), inner),
    max_leaves=4,
)


@fuzz
@given(st.binary(max_size=80))
def test_fuzz_any_bytes_are_rejected_or_survive_a_round_trip(data):
    try:
        message = wire.decode(data)
    except wire.Rejected as rejected:
        assert rejected.reason in ("malformed", "wrong-version")
    else:
        assert wire.decode(wire.encode(message)) == message


@fuzz
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 13), anything), max_size=6))
def test_fuzz_any_changed_field_leaves_the_barrier_bounded(changes):
    barrier, values, status = waiting_in_round_1()
    for is_status, index, value in changes:
        fields = list(msgpack.unpackb(wire.encode(status if is_status else values)))
        fields[index % len(fields)] = value
        data = msgpack.packb(fields)
        if not is_status and isinstance(value, int) and value < 2**63:
            data = wire.encode(values._replace(**{values._fields[index % 3]: value}))
        with np.errstate(all="ignore"):
            barrier.receive(0, [(None, data)], now=0.5)
        barrier.tick(0.5)
    assert barrier.round == 1 and len(barrier.links[0].inbox) <= 4
    assert all(np.isfinite(rows).all() for rows in barrier.links[0].inbox.values())
