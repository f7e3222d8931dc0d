"""`algorithm.bits` on the wire: fault schedules, and differences that no sound peer would send."""

import numpy as np
import pytest

from p2p_agent.node.core import Core
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Link
from tests.protocol import schedules


@pytest.fixture(autouse=True)
def bits(monkeypatch):
    monkeypatch.setattr(schedules, "BITS", 4)


def test_fault_schedules_keep_the_invariants():
    for seed in range(54):
        schedules.simulate(seed)


def keeping_one_difference(monkeypatch):
    def hold(self, t, difference, first):
        self.differences = {t: difference._replace(base=difference.base + (t > first))}

    monkeypatch.setattr(Link, "hold", hold)


def without_checksums(monkeypatch):
    monkeypatch.setattr("p2p_agent.node.core.fingerprint", lambda _: 0)


def without_whole_rows(monkeypatch):
    monkeypatch.setattr(Core, "_whole", lambda *_: None)


@pytest.mark.parametrize(
    ("sabotage", "schedule", "complaint"),
    [
        (keeping_one_difference, schedules.bad_links, "whole rows were sent"),
        (without_checksums, schedules.blackout, "mixed what was not sent"),
        (without_whole_rows, schedules.healing, "hangs"),
    ],
)
def test_control_the_simulator_notices_a_missing_defence(
    monkeypatch, sabotage, schedule, complaint
):
    sabotage(monkeypatch)
    monkeypatch.setattr("tests.protocol.world.MAX_SECONDS", 60)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(50):
            schedule(seed)


def waiting():
    """Agent 0's core in round 0, and the difference that agent 1 would send it."""
    world = schedules.make_world(0, 5, complete=2)
    for node in world.nodes:
        node.boot()
        node.core.begin(0, None, 0)
        node.core.step()
        node.core.post(0)
    ours, theirs = (node.core for node in world.nodes)
    ours.barrier.outbox.clear()
    return ours, wire.decode(theirs.barrier.outbox[0][1])


def deliver(core, data):
    data = data if type(data) is bytes else wire.encode(data)
    with np.errstate(all="ignore"):
        core.barrier.receive(0, [(None, data)], 0)


def changed(core, message, **fields):
    base, records = wire.sound_coded(bytearray(message.rows), core.barrier.links[0].layout)
    for name, value in fields.items():
        records[name] = value
    return message._replace(rows=wire.pack_coded(base, records))


def piece(message, rows):
    return wire.Piece(*message[:3], 0.0, 0, bytes(rows), coded=True)


@pytest.mark.parametrize("form", [lambda m: m, lambda m: piece(m, m.rows)])
def test_control_a_sound_difference_completes_the_round(form):
    core, message = waiting()
    deliver(core, form(message))
    assert core.barrier.ready and not core.barrier.dropped.counts


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("malformed", lambda _, m: wire.encode(m)[:-1]),
        ("malformed", lambda _, m: wire.encode(m) + b"more"),
        ("malformed", lambda _, m: m._replace(rows=m.rows[:-1])),
        ("malformed", lambda _, m: m._replace(rows=b"")),
        ("oversized", lambda _, m: m._replace(rows=bytes(m.rows) * 2)),
        ("oversized", lambda _, m: piece(m, bytes(m.rows) * 2)),
        ("non-finite", lambda core, m: changed(core, m, scales=0x7F80)),
        ("non-finite", lambda core, m: changed(core, m, votes=np.nan)),
        ("non-finite", lambda core, m: piece(m, changed(core, m, scales=0xFFFF).rows)),
        ("wrong-run", lambda _, m: m._replace(run=m.run + 1)),
        ("impostor", lambda _, m: m._replace(sender=7)),
    ],
)
def test_a_bad_difference_is_dropped_and_counted(reason, spoil):
    core, message = waiting()
    deliver(core, spoil(core, message))
    assert core.barrier.dropped.counts == {reason: 1}
    assert not core.barrier.ready and not core.barrier.links[0].differences


def test_a_difference_that_overflows_its_copy_is_not_mixed():
    core, message = waiting()
    deliver(core, changed(core, message, scales=0x7F7F, planes=0))
    with np.errstate(all="ignore"):
        assert core.advance(0)
    assert core.barrier.dropped.counts == {"non-finite": 1} and np.isfinite(core.engine.x).all()


def test_another_base_prompts_one_request_for_whole_rows():
    core, message = waiting()
    for _ in range(3):
        deliver(core, message._replace(rows=b"else" + message.rows[4:]))
    [request] = [wire.decode(data) for _, data in core.barrier.outbox]
    assert (request.needs, request.whole) == (0, True) and not core.barrier.ready
