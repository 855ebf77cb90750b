"""The Gaussian mechanism, and its account against an independent accountant."""

import math

import numpy as np
import prv_accountant
import pytest
import torch
from scipy import stats
from torch import nn

from sim import Config, Estimate, InputError, Scheme, simulate
from sim.errors import InputWarning
from sim.federation.privacy import GaussianMechanism, delta_of
from sim.planning.prepare import prepare
from sim.radio.theory import blue_sinr
from tests.sim.federation.quadratics import quadratics

pytestmark = pytest.mark.filterwarnings("ignore:.*same inputs")


def epsilon(multiplier, uploads, delta=1e-5):
    mechanism = GaussianMechanism(noise_multiplier=multiplier, delta=delta)
    mechanism(np.zeros(1), np.random.default_rng(0), uploads)
    return mechanism.epsilon_after(uploads)


def private(options, clients=2, **values):
    chosen = {"privacy": "gaussian", "privacy_options": options} | values
    return quadratics([1] * clients, [0] * clients, **chosen)


@pytest.mark.parametrize(("z", "uploads", "delta"), [(1, 1, 1e-5), (10, 100, 1e-5), (3, 40, 1e-3)])
def test_epsilon_is_that_of_an_accountant_that_composes_numerically(z, uploads, delta):
    mechanisms = [prv_accountant.GaussianMechanism(float(z))]
    theirs = prv_accountant.PRVAccountant(mechanisms, 2e-3, delta * 1e-4, [uploads])
    _, estimate, _ = theirs.compute_epsilon(delta, [uploads])
    assert epsilon(z, uploads, delta) == pytest.approx(estimate, abs=1e-4)


def test_the_exact_account_is_below_renyis():
    assert epsilon(1, 1) == epsilon(10, 100) == pytest.approx(4.3772, abs=5e-5)
    # The conversion of Balle et al., arXiv 1905.09982, at orders a tenth apart.
    orders = np.arange(1.1, 20, 0.1)
    renyi = orders / 2 + np.log((orders - 1) / orders) - np.log(1e-5 * orders) / (orders - 1)
    assert renyi.min() == pytest.approx(4.7285, abs=5e-5)


def test_hiding_a_replacement_takes_twice_the_noise():
    """δ is the mass by which one normal density exceeds e^ε times the other."""
    x, shift = np.linspace(-30, 30, 600_001), 2  # two clipped updates are at most 2·clip apart
    excess = stats.norm.pdf(x, shift, 2) - math.exp(epsilon(1, 1)) * stats.norm.pdf(x, 0, 2)
    assert np.trapezoid(np.maximum(excess, 0), x) == pytest.approx(1e-5, rel=1e-4)


@pytest.mark.parametrize("mu", [1e-3, 50, 1e4])
def test_extreme_noise_neither_overflows_nor_loses_delta(mu):
    found = epsilon(1 / mu, 1)
    assert delta_of(found, mu) == pytest.approx(1e-5, rel=1e-4)
    if mu > 1:  # the privacy loss is N(μ²/2, μ²), and δ nearly its tail
        assert found == pytest.approx(mu**2 / 2 + mu * stats.norm.isf(1e-5), rel=1e-3)


def test_the_channels_noise_gives_blues_weakest_client_an_epsilon_above_1000():
    sinr = blue_sinr(Config(), np.logspace(-4, 0, 20), np.ones(20)).min()
    mu = math.sqrt(2 * 320 * sinr)  # over the real parts of one round's symbols
    assert 1000 < epsilon(1 / mu, 1) < epsilon(1 / (2 * mu), 1) < 10_000


def test_the_whole_update_is_clipped_and_noised_before_the_scheme_sees_it():
    seen = []

    class Spy(Scheme):
        def aggregate(self, updates, uplink):
            seen.append(np.concatenate([updates.real, updates.imag], axis=1))
            return Estimate(0 * updates[0])

    values = {"copies": 4000, "start": 1, "local_steps": 1, "scheme": Spy, "rounds": 2}
    for options in ({"clip": 100}, {"clip": 0.2}):
        list(private(options | {"noise_multiplier": 0}, **values).records())
    list(private({"clip": 0.2, "noise_multiplier": 3}, **values).records())
    whole, _, clipped, _, *noised = seen
    assert whole == pytest.approx(-0.01, rel=1e-4)  # of the norm 0.63
    assert clipped == pytest.approx(-0.2 / math.sqrt(4000), rel=1e-4)
    noise = np.concatenate(noised) - clipped[0]
    assert noise.std(axis=1) == pytest.approx(0.6, rel=0.04)
    assert np.abs(np.corrcoef(noise) - np.eye(4)).max() < 0.06  # across clients and rounds


def test_the_column_follows_the_client_that_has_sent_most_with_no_gain_from_sampling():
    turns = {1: [0], 2: [1], 3: [], 4: [1], 5: [2], 6: [1, 2]}

    def listed(clients, count, round_number):
        return turns[round_number]

    run = private({"noise_multiplier": 2}, clients=3, selection=listed, rounds=6)
    assert [x.epsilon for x in run.records()] == [epsilon(2, n) for n in (1, 1, 1, 2, 2, 3)]


def test_a_target_is_met_in_the_last_round_and_only_it_ties_the_id_to_the_rounds():
    *_, before, last = private({"epsilon": 3, "delta": 1e-6}, rounds=20).records()
    assert before.epsilon < last.epsilon == pytest.approx(3, rel=1e-9)
    for options, count in (({"epsilon": 3}, 2), ({"noise_multiplier": 3}, 1)):
        configs = (Config(privacy="gaussian", privacy_options=options, rounds=n) for n in (5, 6))
        assert len({prepare(each).run_id for each in configs}) == count


class Centred(nn.Linear):
    """Keeps a running mean where no buffer shows it."""

    def __init__(self):
        super().__init__(784, 10)
        self.mean = torch.zeros(784)

    def forward(self, images):
        self.mean = 0.9 * self.mean + 0.1 * images.flatten(1).mean(0)
        return super().forward(images.flatten(1) - self.mean)


def test_without_noise_or_without_privacy_there_is_no_epsilon():
    assert private({"noise_multiplier": 0}).step().epsilon is None
    assert quadratics([1], [0]).step().epsilon is None


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"model": "resnet", "matrices": "fourier"}, "true ε, since the model's running statis"),
        ({"local_algorithm": "scaffold"}, "true ε, since .*sends a second vector without noise"),
        ({"model": Centred}, "the model remembers its inputs"),
        ({"privacy_options": {"epsilon": 1, "noise_multiplier": 1}}, "set the same thing"),
    ],
)
def test_a_guarantee_that_would_be_false_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        prepare(Config(privacy="gaussian", **values))


def test_what_a_privacy_does_not_cover_gets_a_warning():
    base = Config(dataset="mnist-mini", scheme="genie")
    with pytest.warns(InputWarning, match="does not cover normalise"):
        simulate(base.replace(privacy="gaussian", normalise="standard"))
    with pytest.warns(
        InputWarning, match="does not protect all that is sent, since .*second vector"
    ):
        simulate(base.replace(privacy=lambda update, rng: update, local_algorithm="scaffold"))
