"""Generates parts of every kind, whose results follow from a memory of a chosen form."""

import textwrap
from typing import NamedTuple


class Form(NamedTuple):
    """`step` sets x, a number near 1, each time that the part is called."""

    step: str
    top: str = ""  # at the top of the file
    body: str = "pass"  # in the class
    start: str = "pass"  # in __init__


HIDDEN = {
    "attribute": Form("self.n += 1; x = wobble(self.n)", start="self.n = 0"),
    "class variable": Form("type(self).n += 1; x = wobble(self.n)", body="n = 0"),
    "module variable": Form("SEEN.append(1); x = wobble(len(SEEN))", top="SEEN = []"),
    "closure": Form(
        "x = wobble(tick())",
        top="""
            def counter(n=0):
                def tick():
                    nonlocal n
                    n += 1
                    return n
                return tick
            tick = counter()
            """,
    ),
    "default argument": Form(
        "x = wobble(tick())", top="def tick(seen=[]): seen.append(1); return len(seen)"
    ),
    "cache": Form(
        "box().append(1); x = wobble(len(box()))", top="box = functools.cache(lambda: [])"
    ),
    "own generator": Form("x = wobble(self.rng.random())", start="self.rng = default_rng(1)"),
    "module's generator": Form("x = wobble(RNG.random())", top="RNG = default_rng(1)"),
    "iterator": Form("x = wobble(next(self.n))", start="self.n = (n for n in range(10**9))"),
    # LATE is a number of calls that lies after the rehearsal, and LATER after the first stop.
    "counts, and acts late": Form(
        "self.n += 1; x = wobble(self.n * (self.n > LATE))", start="self.n = 0"
    ),
    "counts, and acts after the stop": Form(
        "self.n += 1; x = wobble(self.n * (self.n > LATER))", start="self.n = 0"
    ),
    "starts late": Form(
        "n = self.state['n'] = self.state.get('n', 0) + 1; SEEN.extend([1] * (n > LATE)); "
        "x = wobble(len(SEEN))",
        top="SEEN = []",
    ),
}
SOUND = {
    "no memory": Form("x = 0.9"),
    "state under numbers": Form(
        "self.state[0] = self.state.get(0, 0) + 1; x = wobble(self.state[0])"
    ),
    "state in an attribute too": Form(
        "self.n += 1; x = wobble(self.n[0])", start="self.n = self.state['n'] = np.zeros(1)"
    ),
    "nested state": Form(
        "self.state['seen'][1, 2].append(0.5); x = wobble(sum(self.state['seen'][1, 2]))",
        start="self.state['seen'] = collections.defaultdict(list)",
    ),
    "generator in state": Form(
        "x = wobble(self.state['rng'].random())", start="self.state['rng'] = default_rng(1)"
    ),
    "global generators": Form("x = wobble(np.random.randn() + random.gauss(0, 1))"),
    "pure cache": Form("x = kept(3)", top="kept = functools.cache(wobble)"),
    "scratch attribute": Form("self.last = wobble(2); x = self.last"),
}

# For each kind: its base, the arguments of __init__, a method, and its calls in a round.
_CLASSES = {
    "scheme": (
        "airsweep.Blue",
        "system",
        "merge(self, recovered, uplink): return self.x() * super().merge(recovered, uplink)",
        1,
    ),
    "channel": (
        "airsweep.Channel",
        "site",
        "covariance(self, client): return 1\n"
        "    def change(self, channels, rng): return self.x() * channels",
        1,
    ),
    "selection": (
        "object",
        "",
        "__call__(self, clients, count): return [int(1e4 * self.x()) % clients]",
        1,
    ),
    "combiner": ("object", "", "__call__(self, h): return self.x() * np.linalg.pinv(h)", 1),
    "recovery": (
        "object",
        "",
        "__call__(self, matrix, y, sparsity): return self.x() * matrix.adjoint(y) / 100",
        4,
    ),
    "aggregation": ("object", "", "__call__(self, u, weights): return self.x() * weights @ u", 1),
    "server_optimiser": ("object", "", "__call__(self, update): return self.x() * update", 1),
    "local_algorithm": (
        "object",
        "",
        "__call__(self, w, client): return self.x() * client.sgd(w)",
        4,
    ),
    "local_loss": (
        "object",
        "",
        "__call__(self, y, labels): return self.x() * y.square().mean()",
        4,
    ),
    "augmentation": ("object", "", "__call__(self, inputs, rng): return self.x() * inputs", 4),
    "schedule": ("object", "", "__call__(self, round_number): return self.x()", 1),
    "downlink": ("object", "", "__call__(self, w, to, rng): return [self.x() * w] * len(to)", 1),
    "privacy": ("object", "", "__call__(self, update, rng): return self.x() * update", 4),
    "delay": ("object", "", "__call__(self, to, rng): return (to + int(1e4 * self.x())) % 3", 1),
    "power_control": ("object", "", "__call__(self, beta): return [self.x()] * len(beta)", 1),
    "pilots": (
        "object",
        "",
        "__call__(self, beta, count): return (np.arange(len(beta)) + int(1e4 * self.x())) % count",
        1,
    ),
    "transmitter": ("object", "", "__call__(self, signals, rng): return self.x() * signals", 2),
    "front_end": ("object", "", "__call__(self, heard, rng): return self.x() * heard", 2),
    "model": (
        "torch.nn.Linear",
        "",
        "forward(self, inputs):\n"
        "        return (self.x() if self.training else 1) * super().forward(inputs.flatten(1))",
        4,
    ),
    "placement": (
        "object",
        "",
        "__call__(self, clients, rng): return [-9 * self.x()] * clients",
        1,
    ),
    "partition": (
        "object",
        "",
        "__call__(self, labels, clients):\n"
        "        return np.array_split(np.arange(int(5000 * self.x())), clients)",
        1,
    ),
}
KINDS = list(_CLASSES)
STOP, END = 12, 18


def can_have(kind, name):
    """A model has no `state`: its buffers are saved instead."""
    return kind != "model" or "state" not in "".join((HIDDEN | SOUND)[name])


def source(kind, name):
    base, argument, method, calls = _CLASSES[kind]
    form = (HIDDEN | SOUND)[name]
    handed = "784, 10" if kind == "model" else argument
    return f"""
import collections, functools, random
import airsweep, numpy as np{", torch" * (kind == "model")}
from numpy.random import default_rng

LATE, LATER = {6 * calls}, {(STOP + 2) * calls}

def wobble(n):
    return 0.9 + 0.1 * float(np.sin(7.0 * n))
{textwrap.dedent(form.top)}

class Mine({base}):
    {form.body}
    def __init__(self, {argument}):
        super().__init__({handed})
        self.state = getattr(self, "state", {{}})
        {form.start}
    def x(self):
        {form.step}
        return x
    def {method}
"""
