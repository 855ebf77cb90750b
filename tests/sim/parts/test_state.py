"""Whatever a part ordinarily keeps in `state` comes back from a checkpoint as it was."""

import collections
import dataclasses
import io
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pipeline.store.checkpoint import npz_bytes
from sim import Config, Estimate, Scheme, simulate
from sim.data import load_dataset
from sim.errors import InputWarning
from sim.parts.saving import StateError
from sim.planning.prepare import prepare
from sim.simulation import Simulation

Pair = collections.namedtuple("Pair", "old new")


@dataclasses.dataclass
class Tally:
    count: int = 0


# Each is a line for __init__, and lines that change the state and give a number x.
USES = {
    "a client's number as key": ("", "s[k] = x = s.get(k, 0) + 1"),
    "1 beside '1'": ("", "s[1] = s.get(1, 0) + 1; s['1'] = x = s.get('1', 0) + s[1]"),
    "a tuple as key": ("", "s['a', 2] = x = s.get(('a', 2), 0) + 1"),
    "a name with a slash": ("", "s['a/b'] = s.get('a/b', np.ones(2)) * 2; x = s['a/b'][0]"),
    "a float, which must not widen float32": ("s['x'] = 0.1", "s['x'] *= 1.1; x = s['x']"),
    "a float32": ("s['x'] = np.float32(1)", "s['x'] /= 3; x = s['x']"),
    "a complex number": ("s['x'] = 1j", "s['x'] *= 0.3 + 1j; x = s['x']"),
    "None at first": (
        "s['x'] = None",
        "x = 1 if s['x'] is None else 2; s['x'] = k if n > 2 else None",
    ),
    "a text": ("s['x'] = ''", "s['x'] += 'é'; x = len(s['x'])"),
    "a list": ("s['x'] = []", "s['x'].append(np.ones(n)); x = sum(map(sum, s['x']))"),
    "a set": ("s['x'] = set()", "s['x'].add(n); x = len(s['x'])"),
    "a window": ("", "s.setdefault('x', deque(maxlen=2)).append(n); x = sum(s['x'])"),
    "a defaultdict as state": ("self.state = defaultdict(lambda: 1.0)", "s[n % 3] /= 2; x = s[0]"),
    "a later defaultdict": ("", "s.setdefault('x', defaultdict(int))[n % 2] += 1; x = s['x'][1]"),
    "a Counter": ("", "s.setdefault('x', Counter()).update([n % 2]); x = s['x'][1] + s['x'][7]"),
    "a named tuple": (
        "s['x'] = Pair(1, 1)",
        "s['x'] = Pair(s['x'].new, sum(s['x'])); x = s['x'].new",
    ),
    "a dataclass": ("", "s.setdefault('x', Tally()).count += 1; x = s['x'].count"),
    "a namespace": ("s['x'] = SimpleNamespace(n=1)", "s['x'].n *= 2; x = s['x'].n"),
    "an array as state": ("self.state = np.ones(2)", "self.state = s * 2; x = s[0]"),
    "an attribute too": ("self.m = s['m'] = np.zeros(2)", "self.m += 1; x = self.m[0]"),
    "a view of it": (
        "s['m'] = np.zeros((2, 2)); self.row = s['m'][1]",
        "self.row += 1; x = self.row[0]",
    ),
    "an attribute that is bound anew": (
        "self.m = np.zeros(2)",
        "self.m = s['m'] = self.m + 1; x = self.m[0]",
    ),
    "one zero for all keys": (
        "self.zero = np.zeros(2); s.update(dict.fromkeys('ab', self.zero))",
        "s['a'] = s['a'] + 1; x = s['a'][0] + s['b'][0] + self.zero[0]",
    ),
    "one array under two keys": (
        "",
        "s['b'] = s.setdefault('a', np.ones(2)); s['b'] *= 2; x = s['a'][0]",
    ),
    "NumPy's generator": ("", "x = s.setdefault('g', np.random.default_rng(1)).normal()"),
    "its older kind": ("s['g'] = np.random.RandomState(1)", "x = s['g'].randn()"),
    "Python's": ("self.g = s['g'] = random.Random(1)", "x = self.g.gauss(0, 1)"),
    "a tensor": ("", "s['t'] = s.get('t', torch.ones(2)) / 3; x = s['t'].sum().item()"),
    "PyTorch's Adam": (
        "s['w'] = torch.ones(2, requires_grad=True); s['o'] = torch.optim.Adam([s['w']], 0.1)",
        "s['w'].grad = n * torch.ones(2); s['o'].step(); x = s['w'][0].item()",
    ),
    "a module with gradients that add up": (
        "s['net'] = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Linear(2, 1))",
        "s['net'](torch.ones(1)).backward(); x = s['net'][1].bias.grad.item()",
    ),
    "a function beside it": ("s.update(f=np.sin, n=0)", "s['n'] += 1; x = s['f'](s['n'])"),
    "the global generators": ("", "x = np.random.randn() + random.random() + torch.rand(1).item()"),
    "one that it seeds": ("np.random.seed(3)", "x = np.random.randn()"),
}
NAMES = vars(collections) | {"np": np, "torch": torch, "random": random}
NAMES |= {"SimpleNamespace": SimpleNamespace}


def scheme_that(starts, steps):
    class Remembering(Scheme):
        uses = frozenset()
        known = Pair, Tally

        def __init__(self, system):
            super().__init__(system)
            self.run(starts)

        def aggregate(self, updates, uplink):
            x = self.run(steps, n=uplink.round, k=uplink.clients[0])["x"]
            return Estimate(updates[0], metrics={"x": np.abs((updates[0] * x)[0])})

        def run(self, lines, **names):
            names |= {"self": self, "s": self.state, "Pair": Pair, "Tally": Tally}
            exec(lines, NAMES, names)
            return names

    return Config(scheme=Remembering, updates="gaussian", update_size=4, clients=2, rounds=6)


def resumed_after(rounds, config):
    first, second = (Simulation(prepare(config), None) for _ in range(2))
    records = [first.step() for _ in range(rounds + 1)]
    second.restore(dict(np.load(io.BytesIO(npz_bytes(first.state())))))
    return records + list(second.records())


@pytest.mark.parametrize("use", USES)
def test_a_resumed_run_equals_an_unbroken_one(use):
    config = scheme_that(*USES[use])
    unbroken = list(simulate(config))
    assert resumed_after(2, config) == resumed_after(3, config) == unbroken
    # The memory matters, so a run that lost it would be noticed.
    forgetful = Simulation(prepare(config), None)
    forgetful.round = 3
    assert forgetful.step().metrics != unbroken[4].metrics


def test_what_cannot_be_saved_is_named():
    config = scheme_that("", "x = next(s.setdefault('g', iter(range(9))))")
    with pytest.raises(StateError, match=r"Remembering' has a value of the type range_iterator"):
        resumed_after(2, config)


def test_a_state_in_the_body_of_a_class_is_each_runs_own():
    class InTurn:
        state = {"next": 0}  # noqa: RUF012

        def __call__(self, clients, count):
            self.state["next"] += 1
            return range(self.state["next"])

    config = Config(
        selection=InTurn, scheme="sum-dense", updates="gaussian", rounds=3, update_size=4
    )
    assert list(simulate(config)) == list(simulate(config)) == resumed_after(1, config)


def draws(config):
    return [record.metrics for record in simulate(config)]


def test_the_global_generators_follow_the_seed_and_are_given_back():
    config = scheme_that(*USES["the global generators"])
    np.random.seed(5), random.seed(5), torch.manual_seed(5)  # noqa: NPY002
    first = draws(config)
    ours = np.random.random(), random.random(), torch.rand(1)  # noqa: NPY002
    generator = torch.Generator().manual_seed(5)
    untouched = np.random.RandomState(5).random(), random.Random(5).random()
    assert ours == (*untouched, torch.rand(1, generator=generator))
    assert draws(config) == first != draws(config.replace(seed=1))


def test_a_part_that_seeds_numpy_gets_the_numbers_of_that_seed():
    ones = draws(scheme_that("", "x = 1"))[1:]
    drawn = draws(scheme_that(*USES["one that it seeds"]))[1:]
    factors = [each["x"] / one["x"] for each, one in zip(drawn, ones, strict=True)]
    assert factors == pytest.approx(np.abs(np.random.RandomState(3).randn(6)), rel=1e-6)


def test_a_data_function_that_draws_gives_the_same_examples_each_time(own_folder):
    drawing = "def data(): return np.random.rand(40, 3), np.arange(40) % 2"
    (own_folder / "unseeded.py").write_text(f"import numpy as np\n{drawing}")
    assert len({load_dataset("unseeded.py:data").checksum for _ in range(2)}) == 1

    (own_folder / "seeded.py").write_text(f"import numpy as np\nnp.random.seed(7)\n{drawing}")
    data = load_dataset("seeded.py:data")
    found = np.sort(np.concatenate([data.train_inputs, data.test_inputs]), None)
    assert found == pytest.approx(np.sort(np.random.RandomState(7).rand(120)))


def test_a_data_function_that_changes_what_it_keeps_gets_a_warning(own_folder):
    kept = "import numpy as np\nX = np.ones((40, 3))\n"
    (own_folder / "mine.py").write_text(
        f"{kept}def data(): return np.divide(X, 2, out=X), np.arange(40) % 2"
    )
    with pytest.warns(InputWarning, match="gives other examples each time"):
        simulate(Config(dataset="mine.py:data", model="mlp", clients=2, partition="iid"))
