"""The link's share of each scheme's round. All that happens outside the engine counts as link."""

from benchmarks.measure import Setting, Table, apart, round_and_link
from sim.parts.registry import SCHEMES


def run(setting: Setting) -> Table:
    yield "scheme", "the link, ms", "share of the round"
    for scheme, (whole, link) in apart(_every_scheme, setting).items():
        yield f"`{scheme}`", f"{1000 * link:.0f}", f"{link / whole:.0%}"


def _every_scheme(setting: Setting) -> dict[str, tuple[float, float]]:
    rounds = 1 if setting.quick else 10
    return {each: round_and_link(setting.simulation(scheme=each), rounds) for each in SCHEMES}
