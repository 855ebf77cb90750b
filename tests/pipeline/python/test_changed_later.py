"""A worker gets what the notebook has now, and use alone changes no id."""

import random
import sys

import numpy as np
import pytest
import torch

from sim.errors import InputError, InputWarning
from sim.parts.loading import forget_edited, load_part

pytestmark = pytest.mark.filterwarnings("error::sim.errors.InputWarning")

CODE = """
import functools, math
from dataclasses import dataclass
import numpy as np
GAIN, FIRST, TABLE, UNUSED = 1, 1, {"a": 1}, 1
def scaled(by):
    def decorate(function):
        @functools.wraps(function)
        def inner(*arguments):
            return by * function(*arguments)
        return inner
    return decorate
@scaled(FIRST)
def wrapped(x=1):
    return x
@functools.cache
def cached(x=1):
    return x
def helper(x=FIRST, *, y=1):
    return x * y * helper.factor
helper.factor = 1
@dataclass
class Settings:
    rate: float = 1
class Base:
    shift = 1
    def more(self):
        return 1
class Other:
    pass
class Mine(Base):
    gain, rounding, extra, sizes = 1, math.floor, 1, [FIRST]
    weights = np.ones(2)
    class Inner:
        depth = 1
    def __init__(self):
        self.start = 1
    @staticmethod
    def still(x=1):
        return x
    @property
    def size(self):
        return 1
    @classmethod
    def configure(cls, gain):
        cls.gain = gain
    def __call__(self, updates, weights):
        return [
            self.start, self.gain, self.rounding(1.5), getattr(self, "extra", 0), self.sizes[0],
            float(self.weights[0]), self.Inner.depth, self.shift, self.more(), self.still(),
            self.size, helper(), wrapped(), cached(), GAIN, TABLE["a"], Settings().rate,
        ]
"""
LATER = [
    "Mine.gain = 2",
    "Mine.gain = float('inf')",
    "for k, v in {'gain': 2}.items(): setattr(Mine, k, v)",
    "Mine.configure(2)",
    "import math; Mine.rounding = math.ceil",
    "import functools; Mine.rounding = functools.partial(round, ndigits=1)",
    "import enum, torch, numpy as np\n"
    "class Mode(enum.IntEnum):\n    ONE = 1\n    def f(self): ...\n"
    "Mine.gain = [Mode.ONE, torch.device('cpu'), torch.float16, np.dtype('f4'), {2, 1}]",
    "del Mine.extra",
    "Mine.sizes[0] = 2",
    "Mine.weights *= 2",
    "import torch; Mine.weights = torch.full((2,), 3, dtype=torch.bfloat16)",
    "import pandas; Mine.weights = pandas.Series([4.0, 5.0], [1, 0])",
    "Mine.Inner.depth = 2",
    "Mine.__bases__[0].shift = 2",
    "def begin(self): self.start = 2\nMine.__init__ = begin",
    "def __call__(self, updates, weights): return 2\nMine.__call__ = __call__",
    "def two(self): return two.value\ntwo.value = 2\nMine.more = two",
    "for n in [2]: Mine.more = lambda self, n=n: n\ndel n",
    "a, Mine.more = lambda self: 3, lambda self: 2",
    "Mine.still = staticmethod(lambda: 2)",
    "Mine.still.__defaults__ = (2,)",
    "Mine.size = property(lambda self: 2)",
    "{}helper.factor = 2",
    "{}helper.__defaults__ = (2,)",
    "{}helper.__kwdefaults__['y'] = 2",
    "{}wrapped.__closure__[0].cell_contents = 2",
    "{}cached.__wrapped__.__defaults__ = (2,); {}cached.cache_clear()",
    "def three(): return 3\n{}helper = three",
    "{}GAIN = 2",
    "{}TABLE['a'] = 2",
    "{}Settings.__init__.__defaults__ = (2,)",
]


def result(code):
    return code()(None, None)


def start(notebook, code, imported):
    notebook.write(mine=code)
    return notebook("import mine\nfrom mine import Mine" if imported else code)


@pytest.fixture(params=["cell", "module"])
def imported(request):
    return request.param == "module"


@pytest.mark.parametrize(
    ("later", "imported"),
    [
        pytest.param(later, imported, marks=[pytest.mark.slow] * ((i + imported) % 2))
        for i, later in enumerate(LATER)
        for imported in (False, True)
    ],
)
def test_a_later_change_goes_along(notebook, imported, later):
    space = start(notebook, CODE, imported)
    before = result(space["Mine"])
    notebook(later.replace("{}", "mine." * imported))
    assert before != result(space["Mine"]) == result(notebook.at_a_worker())


def test_what_was_computed_from_a_variable_keeps_its_old_value(notebook):
    space = notebook(CODE, "FIRST = 5")
    assert result(notebook.at_a_worker()) == result(space["Mine"]) == [1] * 17


def test_a_change_that_is_undone_or_that_no_code_reads_keeps_the_id(notebook):
    start(notebook, CODE, imported=True)
    notebook("Mine.gain = 2", "Mine.gain = 1", "mine.UNUSED = mine.FIRST = 2")
    assert notebook.reference() == "mine:Mine"


@pytest.mark.parametrize(
    "how", ["import config", "from config import GAIN", "def f():\n    import config"]
)
def test_a_change_is_followed_through_imports(notebook, how):
    use = {"import config": "config.GAIN", "from config import GAIN": "GAIN"}.get(how, "f()")
    how += "\n    return config.GAIN" * (use == "f()")
    notebook.write(config="GAIN = 1", mine=f"{how}\ndef part(updates, weights): return {use}")
    notebook("import config; config.GAIN = 2; from mine import part")
    assert notebook.at_a_worker("part")(0, 0) == 2


def test_a_changed_module_is_the_parts_alone(notebook):
    space = start(notebook, CODE, imported=True)
    notebook("mine.GAIN = 2")
    reference = notebook.reference()
    notebook("mine.GAIN = 3")
    forget_edited()
    assert max(result(load_part("aggregation", reference).target)) == 2
    assert sys.modules["mine"] is space["mine"] and space["mine"].GAIN == 3


@pytest.mark.parametrize(
    ("later", "words"),
    [
        ("Mine.gain = object()", r"Mine\.gain differs from its definition.*type object"),
        ("Mine.__bases__ = ({}Other,)", r"Mine\.__bases__ is not"),
        ("Mine.more = {}scaled(2)(Mine.more)", r"Mine\.more "),
        ("def f(n): return lambda self: n\nMine.more = f(2)", r"Mine\.more differs"),
        ("import random; Mine.gain = random.Random(1)", r"Mine\.gain differs"),
    ],
)
def test_what_cannot_go_along_is_refused_by_name(notebook, imported, later, words):
    start(notebook, CODE, imported)
    notebook(later.replace("{}", "mine." * imported))
    with pytest.raises(InputError, match=f"{words}.*write the change into the definition"):
        notebook.reference()


IN_USE = """
import abc, collections, enum, functools, itertools, logging, random, re, threading, time, typing
from dataclasses import dataclass, field
from pathlib import Path
import numba, numpy as np, pydantic, torch
@numba.njit
def compiled(x):
    return x
@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def memo(x, seen={}, *, also=[]):
    also.append(x)
    return seen.setdefault(x, x)
@functools.singledispatch
def any_type(x):
    return x
def counting():
    n = 0
    def count():
        nonlocal n
        n += 1
    return count
class Mode(enum.Enum):
    ONE = 1
    def f(self): ...
class Checked(pydantic.BaseModel):
    rate: float = 1.0
    def f(self): ...
class Pair(typing.NamedTuple):
    a: int = 1
    def f(self): ...
@dataclass(slots=True)
class Meter:
    total: int = 0
    seen: list = field(default_factory=list)
    def count(self):
        self.total += 1
        self.seen.append(1)
class Mine(abc.ABC):
    calls, lazy, table, lists = 0, None, {}, collections.defaultdict(list)
    seen, sums, ticks, count = set(), np.zeros(2), itertools.count(), staticmethod(counting())
    rng, unseeded, old = np.random.default_rng(0), np.random.default_rng(), random.Random(0)
    meter, lock, log = Meter(), threading.Lock(), logging.getLogger(__name__)
    pattern, path, made = re.compile("a"), Path("a"), time.gmtime(random.randrange(10**9))
    loss, kinds = torch.nn.CrossEntropyLoss(), (Mode.ONE, Checked(), Pair(), float("nan"))
    def __call__(self, updates, weights):
        Mine.calls += 1
        if self.lazy is None:
            type(self).lazy = np.ones(2)
        table = self.table
        table[Mine.calls] = self.sums[0] = next(self.ticks) + 1
        self.lists[0].append(self.rng.random() + self.unseeded.random() + self.old.random())
        self.seen.add(str(self.path))
        self.meter.count(), self.count(), self.loss.eval(), memo(1), any_type(1)
        return lambda: compiled(1)
"""


def test_use_changes_nothing(notebook, imported):
    start(notebook, IN_USE, imported)
    before = notebook.reference()
    assert (
        before == "mine:Mine"
        if imported
        else notebook.source().endswith("return seen.setdefault(x, x)\n")
    )
    notebook("Mine.calls = 0; Mine.table.clear()", "import copy; copy.deepcopy(Mine())(0, 0)")
    notebook("Mine.__annotations__")
    assert notebook.reference() == before


def test_a_modules_own_counters_and_clocks_change_nothing(notebook):
    code = """
        import time, numpy as np
        CALLS, CACHE, STARTED, NOISE = 0, {}, time.time(), np.random.rand(2)
        def Mine(updates, weights):
            global CALLS
            CALLS += 1
            CACHE[CALLS] = STARTED, NOISE
    """
    start(notebook, code, imported=True)["Mine"](0, 0)
    assert notebook.reference() == "mine:Mine"


def test_a_counter_that_a_cell_sets_goes_along(notebook):
    notebook(IN_USE, "Mine.calls = 7")
    assert notebook.at_a_worker().calls == 7


def test_random_numbers_go_along_and_the_callers_generators_stay(notebook):
    code = """
        import random, numpy as np, torch
        class Mine:
            drawn = [np.random.rand(2), torch.rand(2), random.random()]
            def __call__(self, updates, weights): ...
    """
    seed = "import random, numpy as np, torch; np.random.seed(0); random.seed(0)"
    with torch.random.fork_rng():
        space = notebook(seed, code, seed)
        state = torch.get_rng_state()
        assert repr(notebook.at_a_worker().drawn) == repr(space["Mine"].drawn)
        torch.set_rng_state(state)
        notebook(seed)
        notebook.reference()
        assert torch.equal(state, torch.get_rng_state())
    assert random.random() == random.Random(0).random()
    assert np.random.rand() == np.random.RandomState(0).rand()  # noqa: NPY002


def test_an_edit_of_the_file_is_followed_with_a_warning(notebook):
    start(notebook, CODE, imported=True)
    notebook.write(mine=CODE.replace("UNUSED = 1,", "UNUSED = 22,"))
    with pytest.warns(InputWarning, match=r"mine\.GAIN is not what its file gives.*reload"):
        assert notebook.reference() == "mine:Mine"


def test_an_edit_of_what_a_cell_imports_is_not_undone(notebook):
    notebook.write(mine="def helper(x=1): return x")
    notebook("from mine import helper\ndef Mine(updates, weights): return helper()")
    notebook.write(mine="def helper(x=22): return x")
    with pytest.warns(InputWarning, match="reload"):
        assert notebook.at_a_worker()(0, 0) == 22


def test_a_module_that_loads_only_once_runs_with_a_warning(notebook, monkeypatch):
    monkeypatch.setattr(sys, "loaded_once", [1], raising=False)
    start(notebook, "import sys; sys.loaded_once.pop()" + CODE, imported=True)
    with pytest.warns(InputWarning, match="runs as it is written"):
        assert notebook.reference() == "mine:Mine"


def test_a_scripts_logger_and_parsed_arguments_go_along(notebook):
    notebook("""
        import argparse, logging
        log, args = logging.getLogger("study"), argparse.Namespace(gain=0.5, sizes=[1, 2])
        def mine(updates, weights):
            return log.name, args.gain, args.sizes
    """)
    assert notebook.at_a_worker("mine")(None, None) == ("study", 0.5, [1, 2])
