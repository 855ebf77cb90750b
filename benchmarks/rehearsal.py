"""What trying the user's code costs, for one combination at the paper's size."""

import time

from benchmarks.command import scratch_folder
from benchmarks.measure import Setting, Table
from pipeline.running.rehearsal import rehearse_new_code
from pipeline.store.verdicts import Verdicts
from sim.data import DataName
from sim.planning.prepare import prepare

_SCHEMES = """
import airsweep

class Sound(airsweep.Blue):
    def merge(self, recovered, uplink):
        self.state["m"] = 0.9 * self.state.get("m", 0) + super().merge(recovered, uplink)
        return self.state["m"]

class Forgetful(airsweep.Blue):
    def merge(self, recovered, uplink):
        self.m = 0.9 * getattr(self, "m", 0) + super().merge(recovered, uplink)
        return self.m
"""
_MODELS = """
from torch import nn

def cnn(shape, classes, *, norm=False):
    def block(inputs, outputs):
        layers = nn.Conv2d(inputs, outputs, 3), *[nn.BatchNorm2d(outputs)] * norm
        return *layers, nn.ReLU(), nn.MaxPool2d(2)

    return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(800, classes))
"""


def run(setting: Setting) -> Table:
    data = setting.data()
    yield "the user's code", "first time, s", "after that, ms", "the verdict"
    with scratch_folder() as folder:
        (folder / "schemes.py").write_text(_SCHEMES)
        (folder / "models.py").write_text(_MODELS)
        model: dict[str, object] = {"model": f"{folder}/models.py:cnn"}
        cases: dict[str, dict[str, object]] = {
            "none": {},
            "a step of BLUE": {"scheme": f"{folder}/schemes.py:Sound"},
            "the same, with hidden memory": {"scheme": f"{folder}/schemes.py:Forgetful"},
            "the paper's CNN as a module": model,
            "the same, with BatchNorm": model | {"model_options": {"norm": True}},
        }
        for name, values in cases.items():
            setup, seconds = prepare(setting.config(**values)), []
            setting.simulation(**values)  # a user's first run would compile the kernels too
            for _ in range(2):
                started, verdicts = time.perf_counter(), Verdicts(folder)
                rehearse_new_code([setup], {DataName(setting.dataset): data}, "auto", verdicts)
                seconds.append(time.perf_counter() - started)
            verdict = "cannot be resumed" if verdicts.of(setup).fault else "sound"
            yield name, f"{seconds[0]:.1f}", f"{1000 * seconds[1]:.1f}", verdict * bool(values)
