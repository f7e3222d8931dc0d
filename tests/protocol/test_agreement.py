import pytest

from p2p_agent.protocol import wire
from p2p_agent.protocol.gather import SETTLED, Gather
from tests.protocol.agreeing import FAULTS, Sites, agreeing


@pytest.mark.parametrize("fault", FAULTS)
def test_all_nodes_settle_on_the_same_profiles(fault):
    for seed in range(6):
        sites = agreeing(seed, fault=fault)
        assert all(node.settled for i, node in sites.nodes.items() if i)


def without_confirming(monkeypatch):
    deepen = Gather._deepen

    def hasty(self, now):
        deepen(self, now)
        self.depth = SETTLED if self.depth >= 0 else self.depth

    monkeypatch.setattr(Gather, "_deepen", hasty)


def without_first_hand(monkeypatch):
    monkeypatch.setattr(Gather, "_may_speak_for", lambda *_: True)


def without_doubt(monkeypatch):
    def any_offer(self, _now):
        return next((o.listing for o in self._neighbors.values() if o.depth == SETTLED), ())

    monkeypatch.setattr(Gather, "_outcome_elsewhere", any_offer)


@pytest.mark.parametrize(
    ("sabotage", "fault", "complaint"),
    [
        (without_confirming, "straggler", "differ"),
        (without_first_hand, "liar", "misquoted"),
        (without_doubt, "liar", "misquoted"),
    ],
)
def test_control_the_simulator_notices_a_missing_defence(monkeypatch, sabotage, fault, complaint):
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(200):
            agreeing(seed, fault=fault)


@pytest.mark.parametrize(
    ("change", "key", "reason"),
    [
        ({"run": 1}, None, "wrong-run"),
        ({"sender": 99}, None, "impostor"),
        ({}, "another key", "impostor"),
        ({"listing": b"short"}, None, "malformed"),
        ({"listing": bytes(80)}, None, "malformed"),
        ({"listing": bytes(16) + (2**40).to_bytes(8, "little") + bytes(16)}, None, "oversized"),
        ({"wants": bytes(24 * 50)}, None, "oversized"),
    ],
)
def test_an_unsound_message_is_counted_and_changes_nothing(change, key, reason):
    sites = Sites(0, True, False)
    for i in (0, 1):
        sites.boot(i)
    sites.nodes[0].tick(0, 0)
    data = next(data for (link,), data in sites.ends[0].outbox if link.remote == 1)
    sites.nodes[1].receive(1, [(key, wire.encode(wire.decode(data)._replace(**change)))], 0)
    assert sites.ends[1].dropped.counts == {reason: 1} and not sites.ends[1].outbox
