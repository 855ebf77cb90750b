"""Networks with BatchNorm and shortcuts, against the fastest PyTorch."""

from dataclasses import dataclass

from benchmarks.measure import Setting, Table, apart
from benchmarks.networks import in_colour, start
from benchmarks.race import PYTORCH, Contender, race
from benchmarks.zoo import NETWORKS, NOT_COMPILED, SHAPE
from sim.data.dataset import Dataset
from sim.learning.models import Model
from sim.learning.torch_model import TorchModel


@dataclass(frozen=True)
class Named:
    """A task that can be sent to another process."""

    name: str

    def __call__(self, setting: Setting) -> tuple[Model, Dataset]:
        build, _ = (NETWORKS | NOT_COMPILED)[self.name]
        return TorchModel(build, SHAPE, 10), in_colour(setting.data())


def run(setting: Setting) -> Table:
    yield "network", "compiled, ms", "the fastest PyTorch", "the plain loop", "compiling, s"
    for name in list(NETWORKS)[: 1 if setting.quick else None]:
        compiling, times = milliseconds(setting, name, "compiled", PYTORCH)
        ours, fastest = times["compiled"], min(PYTORCH, key=times.__getitem__)
        gains = f"{times[fastest] / ours:.1f}× ({fastest})", f"{times['plain'] / ours:.1f}×"
        yield name, f"{ours:,.1f}", *gains, f"{compiling:.1f}"


def milliseconds(
    setting: Setting, name: str, engine: str, rivals: dict[str, Contender]
) -> tuple[float, dict[str, float]]:
    """The seconds to make the engine, and each contender's time for a step on 64 images."""
    _, steps = (NETWORKS | NOT_COMPILED)[name]
    size = (1, 1, 4) if setting.quick else (2, steps, 64)
    making, weights, batches = apart(start, setting, Named(name), size, engine, 2)
    seconds = race(setting, Named(name), {engine: (engine, {})} | rivals, weights, batches)
    return making, {each: 1000 * took / (size[0] * size[1]) for each, took in seconds.items()}
