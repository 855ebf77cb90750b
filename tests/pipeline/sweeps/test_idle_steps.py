"""`plan` notes a step that is never called and a parameter that a scheme passes by, and no others.

Each expected note is checked against the simulation: the value changes no result exactly if noted.
"""

import pytest

from pipeline.sweeps import load_sweep
from sim import Config, simulate
from tests.helpers import write_files

LINK = {"updates": "gaussian", "update_size": 200, "rounds": 1, "clients": 3, "antennas": 8}
LINK |= {"sparsity": 5, "matrices": "fourier"}
VALUES = {
    "channel_knowledge": "perfect",
    "combiner": "mr",
    "recovery": "amp",
    "aggregation": "geometric-median",
    "quantisation_bits": 2,
    "snr_db": 0,
}
SCHEMES = """
    import numpy as np
    from airsweep import Blue, Estimate, Scheme, SumSame

    class Estimating(Blue):
        def estimate(self, interval, uplink):
            return interval.channels

    class Shrinking(Blue):
        def estimate(self, interval, uplink):
            return 0.5 * super().estimate(interval, uplink)

        def merge(self, recovered, uplink):
            return Blue.merge(self, recovered, uplink) / 2

    def merged(rows, link):
        return link.merge(rows)

    class ByHelpers(Blue):
        def merge(self, recovered, uplink):
            return merged(self.scaled(recovered), uplink)

        def scaled(self, rows):
            return 2 * rows

    class Ideal(Blue):
        def transmit(self, symbols, uplink):
            return 1.1 * symbols

        def estimate(self, interval, uplink):
            raise RuntimeError

    class Plain(Blue):
        def sparsify(self, updates, uplink):
            return updates * (np.arange(updates.shape[1]) < 5)

        def choose(self, update, count, rng):
            raise RuntimeError

        def recover(self, combined, matrices, uplink):
            return np.array([a.adjoint(y) for a, y in zip(matrices, combined)])

        def merge(self, recovered, uplink):
            return recovered.mean(axis=0)

    class Summing(SumSame):
        def estimate(self, interval, uplink):
            raise RuntimeError

    class Misnamed(Blue):
        def estimate_channel(self, interval, uplink):
            raise RuntimeError

        def sparsfy(self, updates, uplink):
            raise RuntimeError

    class FromScratch(Scheme):
        def aggregate(self, updates, uplink):
            return Estimate(self.transmit(updates, uplink), updates)

        def transmit(self, updates, uplink):
            return uplink.send_sum(updates)
"""


@pytest.fixture
def notes(own_folder):
    write_files(own_folder, {"mine.py": SCHEMES})
    return lambda name, **tables: (
        load_sweep(
            tables | {"base": LINK | tables.get("base", {}) | {"scheme": f"mine.py:{name}"}}
        ).notes
    )


@pytest.mark.parametrize("name", ["Estimating", "Shrinking", "ByHelpers", "Ideal", "Plain"])
def test_a_parameter_is_noted_exactly_if_it_changes_no_result(notes, name):
    def result(**values):
        return list(simulate(Config(**LINK, **values, scheme=f"mine.py:{name}")))[
            -1
        ].aggregation_nmse

    noted = {note.split()[0] for note in notes(name, base=VALUES)} & VALUES.keys()
    usual = result()
    assert noted == {key for key, value in VALUES.items() if result(**{key: value}) == usual}


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("Ideal", ["estimate"]),
        ("Plain", ["choose"]),
        ("Summing", ["estimate"]),
        ("Misnamed", ["estimate_channel", "sparsfy"]),
        ("Shrinking", []),
        ("ByHelpers", []),
        ("FromScratch", []),
    ],
)
def test_a_step_that_is_never_called_is_noted(notes, name, steps):
    never_called = (note for note in notes(name) if "never called" in note)
    assert [note.split()[0] for note in never_called] == [f"{name}.{step}" for step in steps]
    assert len(list(simulate(Config(**LINK, scheme=f"mine.py:{name}")))) == 2  # so none has raised


def test_a_scheme_from_scratch_is_told_only_of_what_is_swept(notes):
    assert notes("FromScratch", base={"combiner": "mr"}) == []
    (note,) = notes("FromScratch", grid={"combiner": ["blue", "mr"]})
    assert note.startswith("combiner has no effect on mine.py:FromScratch")
