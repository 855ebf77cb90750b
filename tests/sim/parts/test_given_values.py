"""What a user's part is given: parameters, options, the horizon, and a Config to derive from."""

import functools
import pickle
import types
import warnings
from collections.abc import Iterable
from typing import Annotated

import numpy as np
import pytest
from pydantic import AfterValidator, Field, SecretStr

from sim import Channel, Config, Estimate, InputError, Scheme, simulate
from sim.errors import InputWarning
from sim.parts.mentions import mentioned_by
from sim.planning.prepare import prepare
from sim.simulation import Simulation

LINK = Config(updates="gaussian", update_size=40, clients=2, antennas=4, rounds=2, scheme="genie")
NAME = "_".join(["clip", "factor"])  # so that no function has it


def helper(config):
    return config.clip_factor


class Holder:
    def __call__(self, config):
        return config.clip_factor

    @property
    def level(self):
        return self.config.clip_factor


class Inheriting(Holder):
    pass


def decorated(function):
    def wrapper(config):
        return function(config)

    return wrapper


HELPERS = types.ModuleType("helpers")
HELPERS.read = helper
TABLE, HOLDER, BOUND = {"a": [helper]}, Holder(), functools.partial(helper)
CACHED = functools.cache(helper)


@pytest.mark.parametrize(
    "code",
    [
        helper,
        Inheriting,
        decorated(helper),
        lambda config: helper(config),
        lambda config: HELPERS.read(config),
        lambda config: TABLE["a"][0](config),
        lambda config: HOLDER(config),
        lambda config: BOUND(config),
        lambda config: CACHED(config),
        lambda config, read=helper: read(config),
        lambda config: [config.clip_factor for _ in range(2)],
        lambda config: config.model_dump()["clip_factor"],
    ],
)
def test_a_name_is_found_wherever_the_part_reaches(code):
    assert "clip_factor" in mentioned_by(code, ())


def test_a_parts_own_attribute_or_option_of_that_name_does_not_count():
    class Mine:
        def __init__(self, *, clip_factor=1.0):
            self.clip_factor = clip_factor

        def __call__(self, updates, weights, config):
            return self.clip_factor * config.aggregation_options["clip_factor"] * updates[0]

    runs = (prepare(LINK.replace(aggregation=Mine, clip_factor=x), reread=False) for x in (1, 2))
    assert len({run.run_id for run in runs}) == 1


def test_reading_a_dropped_value_by_a_computed_name_is_an_error():
    def merge(updates, weights, config):
        return getattr(config, NAME) * updates[0]

    assert len(list(simulate(LINK.replace(aggregation=merge, clip_factor=1)))) == 3
    with pytest.raises(InputError, match=r"merge reads clip_factor.* 1\.0, in place of 2\.0"):
        list(simulate(LINK.replace(aggregation=merge, clip_factor=2)))


@pytest.mark.parametrize(
    "copy", [dict, vars, lambda config: config.model_dump(), lambda config: config.replace(seed=1)]
)
def test_a_copy_of_the_whole_config_is_warned_of_what_it_lacks(copy):
    def merge(updates, weights, config):
        copy(config)
        return updates[0]

    with warnings.catch_warnings(action="error"):
        list(simulate(LINK.replace(aggregation=merge, antennas=100)))
    with pytest.warns(InputWarning, match="copies the whole config.*: antennas, clip_factor$"):
        list(simulate(LINK.replace(aggregation=merge, clip_factor=2)))


def test_a_scheme_gets_the_defaults_that_its_uses_promises_and_a_warning():
    class Mine(Scheme):
        uses = frozenset()

        def aggregate(self, updates, uplink):
            return Estimate(updates[0], metrics={"snr": self.system.config.snr_db})

    config = LINK.replace(scheme=Mine, snr_db=5)
    with pytest.warns(
        InputWarning, match="reads snr_db, and gets the default, 30.0, in place of 5"
    ):
        assert list(simulate(config))[-1].metrics == {"snr": 30}
    with pytest.warns(InputWarning):  # a worker's copy is watched too
        assert pickle.loads(pickle.dumps(prepare(config))).parts.config.snr_db == 30


def test_what_was_derived_is_derived_again_when_a_part_changes_its_config():
    given = LINK.replace(scheme="blue", pilot_length=2, transmit_power_dbm=0, sparsity=2)
    config = prepare(given).config
    louder = config.replace(transmit_power_dbm=10)
    assert louder.snr_db == pytest.approx(config.snr_db + 10)
    assert prepare(louder).run_id == prepare(given.replace(transmit_power_dbm=10)).run_id
    assert (config.replace(seed=1).measurements, config.replace(sparsity=3).measurements) == (
        20,
        30,
    )
    with pytest.raises(InputError, match="both give the power"):
        prepare(config.replace(snr_db=3))


def test_a_function_a_scheme_and_a_channel_may_each_ask_for_the_horizon():
    seen = set()

    def select(clients, count, horizon):
        seen.add(("selection", horizon))
        return [0]

    class Fading(Channel):
        def __init__(self, site, horizon):
            super().__init__(site)
            seen.add(("channel", horizon))

        def covariance(self, client):
            return 1

    class Mine(Scheme):
        def __init__(self, system, horizon, *, gain=1):
            super().__init__(system)
            seen.add(("scheme", horizon))

        def aggregate(self, updates, uplink):
            return Estimate(updates[0])

    base = LINK.replace(scheme="sum-dense", pilot_length=1)
    for key, code in {"selection": select, "channel": Fading, "scheme": Mine}.items():
        configs = [base.replace(**{key: code}, rounds=rounds) for rounds in (1, 2)]
        assert len({prepare(config, reread=False).run_id for config in configs}) == 2
        assert [len(list(simulate(config))) for config in configs] == [2, 3]
        assert {horizon for kind, horizon in seen if kind == key} == {1, 2}


class Gain:
    def __init__(self, value):
        self.value = value


@pytest.mark.parametrize(
    ("hint", "one", "other"),
    [
        (Iterable[float], [1, 2], [3, 4]),
        (list[Iterable[int]], [[1], [2]], [[1], [3]]),
        (Annotated[float, AfterValidator(Gain)], 1, 2),
        (Annotated[list[float], AfterValidator(np.array)], [1e-3 + 1e-12], [1e-3]),
        (Annotated[list[int], AfterValidator(np.array)], [0] * 1200, [0] * 600 + [1] + [0] * 599),
        (SecretStr, "a", "b"),
    ],
)
def test_each_value_of_an_option_has_one_id_of_its_own(hint, one, other):
    def merge(updates, weights, *, gains):
        return updates[0]

    merge.__annotations__["gains"] = hint
    configs = (
        LINK.replace(aggregation=merge, aggregation_options={"gains": x}) for x in (one, other)
    )
    runs = [prepare(config, reread=False) for config in configs]
    stored = {run.parameters()["aggregation_options.gains"] for run in runs}
    assert len({run.run_id for run in runs}) == len(stored) == 2
    assert not any("0x" in str(value) for value in stored)


def test_an_iterable_serves_every_round_and_a_field_is_a_default_with_limits():
    seen = []

    def merge(updates, weights, *, gains: Iterable[float] = (1,), k: float = Field(0.5, gt=0)):
        seen.append((sum(gains), k))
        return updates[0]

    list(simulate(LINK.replace(aggregation=merge, aggregation_options={"gains": [3, 4]})))
    assert seen == [(7, 0.5)] * 2
    with pytest.raises(InputError) as caught:
        prepare(LINK.replace(aggregation=merge, aggregation_options={"gains": ["x"], "k": -1}))
    rules = [problem.rpartition(": ")[2] for problem in caught.value.problems]
    assert rules == ["must be a number", "must be greater than 0"]
    with pytest.raises(InputError, match="must be a list"):  # and not (1, 6)
        prepare(LINK.replace(aggregation=merge, aggregation_options={"gains": "16"}))


def test_an_option_that_a_run_changes_in_place_is_whole_for_the_next():
    sizes = []

    def merge(updates, weights, *, left: set[int]):
        sizes.append(len(left))
        left.pop()
        return updates[0]

    setup = prepare(LINK.replace(aggregation=merge, aggregation_options={"left": [1, 2, 3]}))
    for _ in range(2):
        list(Simulation(setup, None).records())
    assert sizes == [3, 2, 3, 2]
