"""The forms that a part may take, and what is said of the others."""

import functools
import pickle

import numpy as np
import pytest
from torch import nn

import airsweep
import sim
from airsweep import Config, Estimate, InputError, Scheme, simulate
from sim.data import load_dataset
from sim.parts.registry import KINDS
from sim.planning.prepare import prepare
from sim.planning.try_out import Trial
from sim.schemes.blue import Blue
from sim.simulation import Simulation
from tests.helpers import TINY, write_files
from tests.sim.building import model_of

SMALL = Config(**TINY).replace(rounds=2)


def scheme_that(aggregate, **members):
    return type("Mine", (Scheme,), {"aggregate": lambda _, *given: aggregate(*given), **members})


def scaled(gain):
    return scheme_that(lambda updates, uplink: Estimate(gain * uplink.merge(updates)))


def losses(**changes):
    return [record.loss for record in simulate(SMALL.replace(**changes))]


def test_airsweep_exports_all_that_sim_does():
    assert all(getattr(airsweep, name) is getattr(sim, name) for name in sim.__all__)


@pytest.mark.parametrize("key", KINDS)
def test_each_kind_has_a_parameter_and_options_and_its_default_is_built_in(key):
    assert getattr(Config(), key) in KINDS[key].built_in
    assert getattr(Config(), f"{key}_options") == {}


def test_classes_of_one_name_stay_apart():
    one, zero = SMALL.replace(scheme=scaled(1)), SMALL.replace(scheme=scaled(0))
    assert list(simulate(one)) == list(simulate(SMALL.replace(scheme="genie")))
    first, *_, last = simulate(zero)
    assert first.loss == last.loss
    assert prepare(one).run_id != prepare(zero).run_id
    assert prepare(one).parameters()["scheme"].endswith(":Mine")
    assert pickle.loads(pickle.dumps(one)) == one


def test_a_built_in_class_is_its_name_and_an_instance_is_refused():
    assert Config(scheme=Blue) == Config(scheme="blue")
    with pytest.raises(InputError, match="must be the class Linear, not an instance"):
        Config(model=nn.Linear(784, 10))


def test_a_class_of_a_notebook_may_be_named_too(monkeypatch):
    for gain in (1, 0):
        monkeypatch.setattr("__main__.Mine", scaled(gain), raising=False)
        assert losses(scheme="__main__:Mine") == losses(scheme=scaled(gain))


def test_simulate_follows_an_edit(own_folder):
    source = """
        from airsweep import Estimate, Scheme
        class Mine(Scheme):
            def aggregate(self, updates, uplink):
                return Estimate({} * uplink.merge(updates))
    """
    for gain in (1, 0):
        write_files(own_folder, {"mine.py": source.format(gain)})
        assert losses(scheme="mine.py:Mine") == losses(scheme=scaled(gain))


class Plain(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(784, 10))


class WithDefaults(nn.Sequential):
    def __init__(self, hidden=3, classes=10):
        super().__init__(nn.Flatten(), nn.Linear(784, hidden), nn.Linear(hidden, classes))


def layers(input_shape, classes, *, hidden=[3, 2]):  # noqa: B006
    hidden.insert(0, 784)
    return nn.Sequential(nn.Flatten(), *map(nn.Linear, hidden, [*hidden[1:], classes]))


@pytest.mark.parametrize(
    ("model", "options", "size"),
    [
        (Plain, {}, 7850),
        (lambda: Plain(), {}, 7850),
        (WithDefaults, {}, 785 * 3 + 4 * 10),
        (layers, {}, 785 * 3 + 4 * 2 + 3 * 10),
        (layers, {"hidden": [2, 2]}, 785 * 2 + 3 * 2 + 3 * 10),
        (layers, {"hidden": np.array([1])}, 785 + 2 * 10),
        (functools.partial(layers, hidden=[]), {}, 7850),
    ],
)
def test_ordinary_models(model, options, size):
    found = model_of(prepare(SMALL.replace(model=model, model_options=options)).config)
    assert found.size == size == len(found.initial_weights(np.random.default_rng(0)))


def test_a_list_at_its_default_is_left_out_of_the_id(own_folder):
    write_files(own_folder, {"mine.py": "def f(a, b, c, *, taps=(1, 2)): ..."})
    ids = [
        prepare(Config(recovery="mine.py:f", recovery_options=options)).run_id
        for options in ({}, {"taps": [1, 2]}, {"taps": [2, 1]})
    ]
    assert ids[0] == ids[1] != ids[2]


@pytest.mark.parametrize("declared", ["x: float", "x"])
def test_so_is_a_number_whose_default_is_numpys(own_folder, declared):
    source = f"import numpy\ndef f(a, b, c, *, {declared} = numpy.sqrt(4)): ..."
    write_files(own_folder, {"mine.py": source})
    default, typed = (Config(recovery="mine.py:f", recovery_options=o) for o in ({}, {"x": 2.0}))
    assert prepare(default).run_id == prepare(typed).run_id


class Fading:
    def __init__(self, *, rate: float = 0.5):
        self.rate, self.state = rate, {"gain": np.ones(())}

    def __call__(self, matrix, symbols, sparsity):
        self.state["gain"] = self.state["gain"] * self.rate
        return self.state["gain"] * matrix.adjoint(symbols)


def test_a_recovery_may_have_state_too():
    setup = prepare(SMALL.replace(recovery=Fading, recovery_options={"rate": 0.9}))
    first, second = (Simulation(setup, load_dataset("mnist-mini")) for _ in range(2))
    first.step(), first.step()
    second.restore(first.state())
    assert second._stages["recovery"].body.state["gain"] == pytest.approx(0.9**4)
    assert list(first.records()) == list(second.records())


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"recovery": lambda a, b, c, more: 0}, r"'more'\. Write def mine\(matrix, symbols, sp"),
        ({"recovery": int}, r"must define __call__\(matrix, symbols, sparsity\)"),
        ({"model": lambda classes: 0}, r"cannot be called with \(input_shape, classes\)"),
        ({"model": lambda shape, classes: 1 / 0}, "cannot be built: ZeroDivisionError.*line"),
        ({"model": lambda: 1 / 0}, "cannot be built: ZeroDivisionError"),
        ({"model": layers, "model_options": {"hidden": 3}}, r"hidden is 3 and not a list"),
        ({"recovery": lambda a, b, c, n=1: 0, "recovery_options": {"n": 2}}, r"write \*, n=…"),
        ({"scheme": type("S", (Scheme,), {"aggregate": lambda s, u: 0})}, "method aggregate"),
        ({"scheme": scheme_that(0, __init__=lambda self: None)}, r"called with \(system\)"),
        ({"scheme": scheme_that(0, __init__=lambda self, system: None)}, r"not call super"),
        ({"scheme": scheme_that(0, __init__=lambda s, system: system.n)}, "AttributeError"),
        ({"scheme": scheme_that(0, conflicts=lambda self, config: ())}, "Write a class method"),
        ({"scheme": scheme_that(0, uses={"snr"})}, "uses has 'snr'.*did you mean 'snr_db'"),
        ({"scheme": scheme_that(0, uses={"noise"})}, "those of the link are aggregation, "),
        ({"scheme": scheme_that(0, uses="snr_db")}, "must be a set"),
    ],
)
def test_a_part_that_cannot_serve_is_found_before_any_run(values, words):
    with pytest.raises(InputError, match=words):
        list(Trial(prepare(SMALL.replace(**values))).own_radio())


@pytest.mark.parametrize(
    ("aggregate", "words"),
    [
        (lambda x, link: link.send_sum(x[:1]), r"\(4, 6405\), not \(1, 6405\)"),
        (lambda x, link: link.send_sum(x[0]), r"\(4, 6405\), not \(6405,\)"),
        (lambda x, link: link.send_separately(x[:1, :9]), r"\(4, 9\), not \(1, 9\)"),
        (lambda x, link: link.merge(x[:2]), r"\(4, 6405\), not \(2, 6405\)"),
        (lambda x, link: link.recover([link.matrix()], x[:, :40], 1), r"\(1, 40\), not \(4, 40\)"),
        (lambda x, link: Estimate(x[0], x[:, :1]), r"sent has shape \(4, 1\)"),
        (lambda x, link: Estimate(x[0], x, x[0], x), "both must be"),
    ],
)
def test_an_array_of_the_wrong_shape_is_not_broadcast(aggregate, words):
    with pytest.raises(ValueError, match=words):
        losses(scheme=scheme_that(aggregate))


@pytest.mark.parametrize("derive", [Config.replace, lambda c, **v: c.model_copy(update=v)])
def test_a_derived_config_is_checked(derive):
    config = Config(snr_db=10, scheme_options={"a": [1]})
    assert derive(config, scheme="SUM_SAME") == Config(
        snr_db=10, scheme="sum-same", scheme_options={"a": [1]}
    )
    with pytest.raises(InputError, match="'snr' is not a parameter; did you mean 'snr_db'"):
        derive(config, snr=0)
    with pytest.raises(InputError, match="clients = 0"):
        derive(config, clients=0)
