"""The noisy downlink, delays and schedules, against closed forms and PyTorch's schedulers."""

import math

import numpy as np
import pytest
import torch

from sim.federation import delays, downlinks
from sim.parameters.config import Config
from tests.sim.federation.quadratics import path_of, quadratics

pytestmark = pytest.mark.filterwarnings("ignore:.*same inputs")
ONE = {"curvatures": [1], "centres": [0], "start": 1, "local_steps": 1}


def test_a_noisy_downlink_leaves_the_stationary_variance_of_the_closed_form():
    left = (1 - 0.1) ** 5
    expected = 0.1**2 / 10 * (1 - left) / (1 + left)
    assert expected == pytest.approx(2.575e-4, abs=5e-8)
    noisy = {"downlink": "noisy", "downlink_options": {"deviation": 0.1}, "rounds": 120}
    run = quadratics([1] * 10, [0] * 10, copies=500, local_lr=0.1, local_steps=5, **noisy)
    assert np.mean(path_of(run)[20:] ** 2) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("options", "snr"), [({"snr_db": 10}, 10), ({}, 1000)])
def test_a_downlinks_snr_is_against_the_weights_mean_square(options, snr):
    weights = np.linspace(-1, 5, 20_000, dtype=np.float32)
    noise = downlinks.noisy(weights, np.arange(2), np.random.default_rng(0), **options) - weights
    assert np.mean(weights**2) / noise.var() == pytest.approx(snr, rel=0.03)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.03


@pytest.mark.parametrize(("delay", "limit"), [(1, 1), (2, 0.618034), (5, 0.284630)])
def test_delayed_descent_is_stable_just_below_the_limit_and_not_above(delay, limit):
    assert 2 * math.sin(math.pi / (4 * delay + 2)) == pytest.approx(limit, abs=1e-6)
    late = {"delay": "fixed", "delay_options": {"rounds": delay}, "rounds": 800}
    below, above = (
        np.abs(path_of(quadratics(**ONE, **late, local_lr=limit * factor))[-50:]).max()
        for factor in (0.98, 1.02)
    )
    assert below < 0.3 and above > 3


@pytest.mark.parametrize("exponent", [0, 0.5])
def test_each_client_trains_from_the_model_of_its_own_age(exponent):
    def ages(clients, rng, round_number):
        return (3 * clients + round_number) % 5

    def with_gaps(clients, count, round_number):
        return [] if round_number % 4 == 0 else [0, 1]

    values = {"delay": ages, "max_delay": 4, "staleness_exponent": exponent, "selection": with_gaps}
    run = quadratics([1, 2], [1, 3], local_steps=1, local_lr=0.1, rounds=14, **values)
    began = [None, 0.0]  # by round
    for t in range(1, 15):
        age = ages(np.arange(2), None, t)
        old = np.array([began[max(1, t - each)] for each in age])
        updates = -0.1 * np.array([1, 2]) * (old - [1, 3]) / (1 + age) ** exponent
        began.append(began[t] + updates.mean() * (t % 4 > 0))
    assert path_of(run)[:, 0] == pytest.approx(began[2:], rel=1e-5)
    assert len([name for name in run.state() if "past" in name]) <= 5


def test_geometric_delays_start_at_zero_have_their_mean_and_stop_at_the_limit():
    everyone, rng = np.arange(100_000), np.random.default_rng(0)
    drawn = delays.geometric(everyone, rng, Config(clients=100_000), mean=3)
    assert (drawn.mean(), np.mean(drawn == 0)) == pytest.approx((3, 1 / 4), rel=0.02)
    assert delays.geometric(everyone, rng, Config(clients=100_000, max_delay=4), mean=3).max() == 4


SCHEDULERS = torch.optim.lr_scheduler


@pytest.mark.parametrize("rate", ["global", "local", "both"])
@pytest.mark.parametrize(
    ("name", "options", "reference"),
    [
        ("warm-up", {"rounds": 4}, lambda x: SCHEDULERS.LinearLR(x, 1 / 4, total_iters=3)),
        ("step", {"every": 3, "factor": 0.5}, lambda x: SCHEDULERS.StepLR(x, 3, 0.5)),
        ("cosine", {"final": 0.1}, lambda x: SCHEDULERS.CosineAnnealingLR(x, 8, 0.1)),
    ],
)
def test_schedules_scale_the_rates_as_pytorchs_do(name, options, reference, rate):
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=1)
    scheduler, expected = reference(optimiser), [1.0]
    for _ in range(8):
        (factor,) = scheduler.get_last_lr()
        on_global, on_local = (1 if rate == other else factor for other in ("local", "global"))
        expected.append(expected[-1] * (1 + on_global * ((1 - 0.2 * on_local) ** 2 - 1)))
        optimiser.step()
        scheduler.step()
    values = {"schedule": name, "schedule_options": options | {"rate": rate}, "rounds": 8}
    run = quadratics(**ONE | {"local_steps": 2}, local_lr=0.2, **values)
    assert path_of(run)[:, 0] == pytest.approx(expected[1:], rel=1e-5)
