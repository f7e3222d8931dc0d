"""`algorithm.bits` with no sockets: the quantizer, and what rounds on public copies reach."""

import numpy as np
import pytest

from benchmarks.field import follow, network_of, synthetic
from orchestrator.topology.network import load_network
from p2p_agent.algorithms import quantizer
from p2p_agent.algorithms.copies import Copies
from p2p_agent.arrays import is_sound
from p2p_agent.errors import InputError
from p2p_agent.problems.field.history import History
from p2p_agent.problems.field.model import FieldModel
from tests.harness import ROOT, in_memory
from tests.networks import ALGORITHMS, PROBLEMS, network, run_blocks

RNG = np.random.default_rng(0)
EXACT = {"kind": "quadratic", "dimension": 100, "noise_variance": 0}
NOISY = EXACT | {"noise_variance": 1}


def quantized(d, bits):
    records, copy = np.zeros(len(d), quantizer.fields(d.shape[1], bits)), np.zeros_like(d)
    quantizer.quantize(d, copy, records)
    quantizer.add(records, copy)
    return copy


@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
@pytest.mark.parametrize(
    ("bits", "error"), [(2, 0.14), (3, 0.04), (4, 0.01), (9, 1e-5), (16, 1e-9)]
)
def test_the_squared_error_is_small_at_any_size_and_zeros_stay(bits, error, size):
    d = size * RNG.standard_normal((2, 70_001))
    d[:, 100:300] = d[:, ::50] = 0
    copy = quantized(d, bits)
    assert ((copy - d) ** 2).sum() < error * (d**2).sum()
    assert not copy[d == 0].any()
    assert copy[1:].tobytes() == quantized(d[1:], bits).tobytes()


def test_four_bits_cost_four_and_a_quarter():
    assert np.dtype(quantizer.fields(6400, 4)).itemsize * 8 == 4.25 * 6400


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("problem", ["quadratic", "sensing", "softmax"])
def test_placement_and_a_restart_change_no_bit(problem, algorithm):
    made = network(problem, ALGORITHMS[algorithm] | {"bits": 3})
    together = run_blocks(made)
    assert together.tobytes() != run_blocks(network(problem, algorithm)).tobytes()
    for groups in [[0, 4], [1, 2, 3, 5]], [[i] for i in range(6)]:
        assert run_blocks(made, groups, restart_at=5).tobytes() == together.tobytes()


@pytest.mark.parametrize("problem", [NOISY, "sensing", "logistic"])
@pytest.mark.parametrize("bits", [2, 4])
def test_automatic_schedules_end_where_they_do_with_whole_floats(problem, bits):
    x, whole = (in_memory(network(problem, {"bits": b}, rounds=400), False).x for b in (bits, 32))
    assert np.linalg.norm(x - whole) < 0.03 * np.linalg.norm(whole)


@pytest.mark.parametrize("fed_back", [True, False])
def test_mixing_keeps_the_mean_and_reaches_agreement_to_rounding(monkeypatch, fed_back):
    if not fed_back:
        mix = Copies._mix

        def forgetful(self, rule):
            self._near.own[:] = self.advance(self.public.copy(), self.differences)
            mix(self, rule)

        monkeypatch.setattr(Copies, "_mix", forgetful)
    engine = in_memory(network(EXACT, {"kind": "dsgd", "step": 1e-200, "bits": 2}), False)
    engine.x[:] = RNG.standard_normal(engine.x.shape)
    mean = engine.x.mean(axis=0)
    for t in range(200):
        engine.step(t)
        engine.mix()
    assert (np.abs(engine.x - mean).max() < 1e-12) == fed_back


def test_a_run_that_blows_up_is_not_hidden():
    engine = in_memory(network(NOISY, {"kind": "dsgd", "step": 1e9, "bits": 4}, rounds=40), False)
    with np.errstate(all="ignore"):
        assert not is_sound(engine.neighborhood.own.ravel())


@pytest.mark.parametrize("strategy", ["huge", "dissensus", "non-finite"])
def test_forgers_are_withstood(strategy):
    def run(attacks, **algorithm):
        graph = {"kind": "complete", "agents": 9}
        made = network(NOISY, algorithm | {"bits": 4}, attacks, graph=graph, rounds=400)
        return in_memory(made, False).x[:8]

    quiet, forge = run([]), [{"kind": "forge", "strategy": strategy, "agents": [8]}]
    assert np.linalg.norm(run(forge, forgers=1) - quiet) < 0.1 * np.linalg.norm(quiet)
    if strategy == "huge":
        assert np.linalg.norm(run(forge) - quiet) > np.linalg.norm(quiet)


def test_a_study_finds_the_same_coefficients():
    study = ROOT / "examples" / "study.toml"
    x, whole = (in_memory(load_network(study, {"algorithm.bits": b})).x for b in (2, 32))
    np.testing.assert_allclose(x, whole, atol=1e-7)


def test_a_field_is_followed_as_closely(tmp_path):
    places, values = synthetic(12, 48)
    errors = []
    for bits in (2, 32):
        (folder := tmp_path / str(bits)).mkdir()
        follow(network_of(folder, places, values, algorithm={"bits": bits}), folder)
        errors.append(np.std(FieldModel.of(History(folder)).predict(places).T - values))
    assert errors[0] != errors[1] and errors[0] < 1.05 * errors[1]


def test_masks_are_refused():
    with pytest.raises(InputError, match=r"privacy: .*algorithm\.bits"):
        network(PROBLEMS["softmax"], {"bits": 4}, privacy={})
