"""Networks with BatchNorm that the compiled engine does not know, against a user's own loops."""

from benchmarks.measure import Setting, Table
from benchmarks.normalised import milliseconds
from benchmarks.race import Contender
from benchmarks.zoo import NOT_COMPILED

_LOOPS: dict[str, Contender] = {"a plain loop": ("eager", {}), "with channels last": ("last", {})}


def run(setting: Setting) -> Table:
    yield "network", "`channels-last`, ms", *_LOOPS
    for name in list(NOT_COMPILED)[: 1 if setting.quick else None]:
        _, times = milliseconds(setting, name, "channels-last", _LOOPS)
        ours = times["channels-last"]
        yield name, f"{ours:,.0f}", *(f"{times[each] / ours:.2f}×" for each in _LOOPS)
