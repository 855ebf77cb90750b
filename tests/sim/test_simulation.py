import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import sim
from sim import Config, Estimate, InputError, simulate
from sim.data import load_dataset
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from sim.simulation import Simulation

TINY = {"dataset": "mnist-mini", "batch_size": 4, "rounds": 4, "matrices": "fourier"}


@pytest.fixture(scope="module")
def digits():
    return load_dataset("mnist-mini")


@pytest.fixture
def start(digits):
    return lambda **values: Simulation(prepare(Config(**TINY | values)), digits)


def test_the_public_names():
    assert all(getattr(sim, name).__name__ == name for name in sim.__all__)


def test_records_of_a_blue_run():
    records = list(simulate(Config(**TINY | {"rounds": 5, "eval_every": 3})))
    assert [record.round for record in records] == [0, 1, 2, 3, 4, 5]
    assert [record.round for record in records if record.accuracy is not None] == [0, 3, 5]
    assert [record.channel_uses for record in records] == [340 * t for t in range(6)]
    assert records[0].symbol_nmse is records[0].aggregation_nmse is None
    assert records[0].loss == pytest.approx(np.log(10), abs=0.1)
    assert np.mean(records[5].class_accuracy) == pytest.approx(records[5].accuracy)
    assert len(records[1].symbol_nmse) == 20
    assert records[1].symbol_nmse[0] > 1000 * records[1].symbol_nmse[-1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_restored_run_goes_on_bit_for_bit(start, scheme):
    values = {"scheme": scheme, "snr_db": 15, "participation": 0.5, "antennas": 16, "sparsity": 4}
    straight, first, second = (start(**values) for _ in range(3))
    records = [first.step() for _ in range(3)]
    file = io.BytesIO()
    np.savez(file, **first.state())
    second.restore(dict(np.load(io.BytesIO(file.getvalue()))))
    second.source.threads = 2
    assert [*records, *second.records()] == list(straight.records())
    assert np.array_equal(second.source.weights, straight.source.weights)


def test_the_callers_blas_threads_change_no_bit(start):
    def records(threads):
        with threadpool_limits(threads, "blas"):
            return list(start(rounds=1, matrices="shuffled").records())

    assert records(1) == records(2)


@pytest.mark.parametrize(
    "values", [{"local_lr": 1e30}, {"global_lr": 1e38}, {"attack_scale": 1e38}]
)
@pytest.mark.parametrize("scheme", ["genie", "blue", "blue-adaptive", "sum-diff", "sum-dense"])
def test_divergence_ends_the_run_without_an_error(start, scheme, values):
    run = start(scheme=scheme, rounds=30, attack="inflate", sparsity=4, **values)
    *_, last = run.records()
    assert run.diverged
    assert last.round < 30
    assert last.accuracy is None
    restored = start(scheme=scheme, rounds=30, attack="inflate", sparsity=4, **values)
    restored.restore(run.state())
    assert restored.done and restored.diverged


def test_finite_weights_whose_logits_overflow_have_diverged(start):
    run = start()
    run.source.weights = run.source.weights * np.float32(1e30)
    record = run.step()
    assert np.isfinite(run.source.weights).all()
    assert run.diverged is True
    assert record.accuracy is record.loss is None


def test_a_recovery_gets_its_settings(start):
    """On a clean link, more steps come closer to what was sent."""

    def error(**values):
        *_, last = start(rounds=1, snr_db=100, sparsity=4, **values).records()
        return last.aggregation_nmse

    assert error(iht_iterations=0) > error(iht_iterations=20) > error(iht_iterations=200)
    own = f"{Path(__file__).parents[2] / 'examples' / 'plain_iht.py'}:iht"
    few, many = (error(recovery=own, recovery_options={"steps": steps}) for steps in (1, 9))
    assert few > many


@pytest.mark.parametrize("returned", [np.zeros(6405), Estimate(np.zeros(1))])
def test_a_scheme_must_return_a_whole_estimate(start, returned):
    run = start()
    run._carrier.scheme.aggregate = lambda updates, uplink: returned
    with pytest.raises(TypeError, match="must return an Estimate of 6405 entries"):
        list(run.records())


def test_simulate_uses_the_folder_engine_and_device_that_it_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr("sim.data.files.download", lambda *_: pytest.fail("no download is due"))
    (tmp_path / "t10k-images-idx3-ubyte").write_text("<html>")
    with pytest.raises(InputError, match="is a web page"):
        simulate(Config(), tmp_path)
    with pytest.raises(InputError, match="the fused engine runs on the CPU only, not on cuda"):
        simulate(Config(**TINY), engine="fused", device="cuda")


def test_bad_input_is_refused_before_the_first_round():
    with pytest.raises(InputError, match="pilot_length = 5"):
        simulate(Config(**TINY, pilot_length=5))


def test_the_fused_path_imports_neither_torch_nor_the_pipeline():
    script = (
        f"import sys; from sim import Config, simulate; list(simulate(Config(**{TINY})));"
        "print(*{'torch', 'ray', 'mlflow', 'click', 'pipeline'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
