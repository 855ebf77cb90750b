"""FedAvg's drift, and SCAFFOLD's cure of it, against closed forms."""

import numpy as np
import pytest

from sim import Config, Estimate, Scheme, simulate
from sim.errors import InputWarning
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from tests.sim.federation.quadratics import PLAIN, path_of, quadratics, started

pytestmark = pytest.mark.filterwarnings("ignore:.*(same inputs|numbers the rows|only signs)")
TWO = {"curvatures": (1, 4), "centres": (0, 1), "local_lr": 0.1, "local_steps": 10}
SCAFFOLD = {"local_algorithm": "scaffold"}
WHOLE = SCAFFOLD | {"local_algorithm_options": {"send": "whole"}}


@pytest.mark.parametrize(("sizes", "settled"), [((1, 1), 0.604126), ((4, 1), 0.276156)])
def test_fedavg_settles_where_the_closed_form_says(sizes, settled):
    pulls = np.array(sizes) * (1 - (1 - 0.1 * np.array([1, 4])) ** 10)
    assert pulls[1] / pulls.sum() == pytest.approx(settled, abs=1e-6)
    assert path_of(quadratics(**TWO, sizes=sizes, rounds=30))[-1] == pytest.approx(
        settled, abs=1e-6
    )


@pytest.mark.parametrize("algorithm", [SCAFFOLD, WHOLE])
@pytest.mark.parametrize(("sizes", "optimum"), [((1, 1), 0.8), ((4, 1), 0.5)])
def test_scaffold_reaches_the_optimum_by_round_30(algorithm, sizes, optimum):
    """With the controls averaged equally, the second would end at 0.8 too."""
    found = path_of(quadratics(**TWO, **algorithm, sizes=sizes, rounds=30))[-1]
    assert found == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("participation", [1, 0.5])
def test_scaffold_reaches_the_pooled_optimum_with_unequal_sizes_and_steps(participation):
    curvatures, centres, sizes = np.array([[1, 4, 2, 0.5], [0, 1, -2, 3], [7, 2, 1, 12]])
    values = {"local_epochs": 1, "batch_size": 2, "local_lr": 0.05, "rounds": 300}  # 1 to 6 steps
    values |= {"sizes": sizes.astype(int), "participation": participation}
    optimum = np.average(centres, weights=sizes * curvatures)
    with_it, without = (
        path_of(quadratics(curvatures, centres, **values, **each))[-1] for each in (SCAFFOLD, {})
    )
    assert with_it == pytest.approx(optimum, abs=1e-5) and abs(without - optimum) > 0.1


class Noisy(Scheme):
    """Adds noise of the deviation 0.01 to each real entry of the mean."""

    uses = frozenset()

    def aggregate(self, updates, uplink):
        real, imaginary = uplink.rng("noise").normal(0, 0.01, (2, updates.shape[1]))
        return Estimate(uplink.weights @ updates + real + 1j * imaginary)


@pytest.mark.parametrize(
    ("algorithm", "errors"), [(SCAFFOLD, (0.016, 0.040, 0.127)), (WHOLE, (0.011,) * 3)]
)
def test_uplink_noise_adds_up_unless_whole_controls_are_sent(algorithm, errors):
    """`errors` are from an independent Monte Carlo, at rounds 10, 100 and 1,000."""
    path = path_of(quadratics(**TWO, **algorithm, copies=1500, scheme=Noisy, rounds=1000))
    found = np.sqrt(np.mean((path[[9, 99, 999]] - 0.8) ** 2, axis=1))
    assert found == pytest.approx(errors, rel=0.08)


SMALL = PLAIN | {
    "dataset": "least-squares",
    "dataset_options": {"clients": 4, "features": 15},
    "model_options": {},
    "clients": 4,
    "batch_size": 10,
    "sparsity": 2,
    "rounds": 3,
    "eval_every": 3,
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_carries_the_second_vector_and_pays_for_it(scheme):
    plain, twice = (
        list(simulate(Config(**SMALL | x | {"scheme": scheme}))) for x in ({}, SCAFFOLD)
    )
    assert [each.channel_uses for each in twice] == [2 * each.channel_uses for each in plain]
    assert twice[-1].energy == pytest.approx(2 * plain[-1].energy, rel=0.5)
    # All controls are zero in round 1, so its updates, and what the link does to them, are alike.
    assert twice[1].aggregation_nmse == plain[1].aggregation_nmse
    assert twice[-1].loss != plain[-1].loss and np.isfinite(twice[-1].loss)


def test_the_second_vector_has_its_own_residuals_matrices_fading_and_random_numbers():
    seen = []

    class Spy(Scheme):
        def aggregate(self, updates, uplink):
            (interval,) = uplink.intervals(1, 4)
            drawn = uplink.rng("x").random(), uplink.matrix().dense()[0, 0], interval.channels[0, 0]
            seen.append((self, *drawn))
            return Estimate(uplink.weights @ updates)

    list(simulate(Config(**SMALL | SCAFFOLD | {"scheme": Spy, "rounds": 1})))
    assert [first != second for first, second in zip(*seen, strict=True)] == [True] * 4


def test_only_clients_that_have_taken_part_have_a_state_and_the_estimate_counts_those():
    values = {"scheme": "genie", "dataset": "mnist-mini", "partition": "iid", "batch_size": 2}
    values |= {"clients": 1000, "participation": 0.003, "selection": "round-robin"}
    run, vector = started(**values, **SCAFFOLD), 4 * 12_810
    for rounds in (1, 2, 3):
        run.step()
        kept = sum(x.nbytes for name, x in run.state().items() if name.startswith("clients/"))
        assert kept / vector == pytest.approx(3 * rounds, rel=0.01)

    def extra(rounds):
        pair = (prepare(Config(**values, **x, rounds=rounds)).memory_bytes for x in (SCAFFOLD, {}))
        return np.subtract(*pair)

    assert extra(100) - extra(50) >= 150 * vector and extra(1000) == extra(2000)


def test_momentum_gets_a_warning():
    with pytest.warns(InputWarning, match="scaffold assumes plain SGD"):
        simulate(Config(**SMALL | SCAFFOLD, local_momentum=0.9))
