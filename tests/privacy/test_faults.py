"""Masked sums in the fault simulator. `play` holds the claims, and the controls break them."""

from unittest.mock import patch

import pytest
from nacl.public import PrivateKey

from p2p_agent.privacy.session import Session
from p2p_agent.problems.private.sums import MaskedSums
from tests.privacy.schedules import TROUBLES, play
from tests.privacy.world import Eavesdropper


@pytest.mark.parametrize("seed", [*range(59), 4143])
def test_no_mask_comes_twice_and_every_total_is_right_and_covers_enough_sites(seed):
    play(seed)


@pytest.mark.parametrize("trouble", TROUBLES[:5])
def test_one_sites_trouble_does_not_cost_the_others_their_result(trouble):
    for seed in range(4):
        world, _ = play(seed, [trouble], "complete", 5)
        assert sum(bool(node.result) for node in world.nodes) >= 4


def fails(cause, troubles, count=5):
    with pytest.raises(AssertionError, match=cause):
        for seed in range(200):
            play(seed, troubles, "complete", count)


def test_control_with_lasting_keys_alone_a_resumed_run_repeats_its_masks():
    with patch.object(PrivateKey, "generate", lambda: PrivateKey(bytes(range(32)))):
        fails("a mask is used twice", ["all killed"])


def test_control_without_locks_a_late_share_shows_its_site():
    hear = Eavesdropper.hear

    def knowing_the_locks(self, node, topic, text):
        hear(self, node, topic, text)
        for label, locks in node.session._locks.values():
            self.locks[label][node.session.member] = locks[node.session.member]

    with patch.object(Eavesdropper, "hear", knowing_the_locks):
        fails("shows", ["late"])


def test_control_without_mending_a_death_between_the_two_steps_shows_its_site():
    mend = Session._mend

    def forgetting(self, hellos):
        return mend(self, {member: one.changed(unopened=[]) for member, one in hellos.items()})

    with patch.object(Session, "_mend", forgetting):
        fails("shows", ["late"])


def test_control_without_the_threshold_a_total_covers_two_sites():
    with patch.object(Session, "require", lambda *_: None):
        fails("covers too few", ["death"], count=3)


def test_control_without_the_rule_on_exact_totals_a_small_site_shows():
    with (
        patch.object(MaskedSums, "newcomers", lambda *_: []),
        pytest.raises(AssertionError, match="shy"),
    ):
        for seed in range(400):
            play(seed, ["death"], "complete", 5, small=range(5))
