"""Which revision of airsweep's results a run has, for each piece of code that it uses.

A release that corrects a result adds a line to CORRECTIONS. Runs keep their ids, so this is all
that tells the old results from the new. The names are part of the stored format.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from sim.learning.building import model_of
from sim.learning.engine import miscompiled_size
from sim.parts.registry import KINDS
from sim.planning.prepare import Setup
from sim.schemes.base import CHANNEL, MEASURING, MERGING, SPARSIFYING
from sim.updates.run_batches import batch_sizes_of

RESUMING = "resuming your own code"  # only a rehearsal can tell whether a run uses this piece
# By piece, what its revisions 2, 3 and so on corrected, as in {"radio": ["the pilots' power"]}.
CORRECTIONS: dict[str, list[str]] = {
    RESUMING: ["the keys and nested values of `state`, and the global generators, which were lost"],
    "evaluation in batches": ["accuracy and loss that depended on the order of the test set"],
    "token inputs": ["tokens that were divided by 255 as if they were pixels"],
    "global generators in a model": ["draws from NumPy's or Python's, which had no seed"],
    "shared modules": ["initial weights that trials and earlier runs had changed"],
    "compiled batches": ["a model that was trained as it treats a batch of three"],
    "torch shortcuts": ["a model that was changed by swapped layers, a layout or micro-batches"],
    # The readers of data name these, for the files that they are in.
    "MATLAB's packed numbers": ["doubles that were divided by 255 since MATLAB had stored bytes"],
    "rows of totals": ["a table's last row, which was a class of its own"],
    "client ids that are no numbers": ["ids such as 1.1 and 1.10, which were one client"],
    "transparent images": ["images that were read without their transparency, or as blanks"],
    "images of more than 8 bits": ["images that were read as blanks, or cut off at 255"],
    "turned images": ["PNGs and TIFFs with an EXIF rotation, which were squashed or scrambled"],
    "images that were passed over": ["GIFs and other images that were left out"],
}
FIRST = 1
_OPTIONAL = {"radio": CHANNEL, "sparsifier": SPARSIFYING, "matrices": MEASURING, "merging": MERGING}


def revisions_of(setup: Setup, engine: str | None = None, device: str = "cpu") -> dict[str, int]:
    """With the engine that trains it, since one may have been wrong where another was right."""
    pieces = {*pieces_of(setup.parameters()), *_inherited(setup)}
    pieces.update(_of_the_model(setup, engine, device) if setup.dataset else ())
    pieces.update(corrections_of_data(setup))
    return {piece: revision_of(piece) for piece in sorted(pieces)}


def corrections_of_data(setup: Setup) -> frozenset[str]:
    return setup.data.corrections if setup.dataset else frozenset()


def revision_of(piece: str) -> int:
    return FIRST + len(CORRECTIONS.get(piece, ()))


def describe_change(piece: str, stored: int) -> str:
    corrections, now = CORRECTIONS.get(piece, []), revision_of(piece)
    why = "which is older" if stored > now else "which corrects "
    since = "; ".join(corrections[stored - FIRST :])
    return f"revision {stored} of {piece}, and this airsweep has revision {now}, {why}{since}"


def pieces_of(parameters: Mapping[str, Any]) -> Iterator[str]:
    """By a run's stored parameters, which are None where they have no effect."""
    yield from ("data", "training", "metrics")
    for piece, keys in _OPTIONAL.items():
        if any(parameters.get(key) is not None for key in keys):
            yield piece
    yield from (f"{k} {parameters[k]}" for k in KINDS if parameters.get(k) in KINDS[k].built_in)


def _of_the_model(setup: Setup, engine: str | None, device: str) -> Iterator[str]:
    model = model_of(setup.parts)
    if model.traits.minds_order:
        yield "evaluation in batches"
    if model.traits.tokens and setup.data.pixels:
        yield "token inputs"
    if model.follows_numpy_or_python:
        yield "global generators in a model"
    if model.shares_weights:
        yield "shared modules"
    if engine == "compiled" and miscompiled_size(model, batch_sizes_of(setup.parts)):
        yield "compiled batches"
    if engine == "torch" and not model.trusted:
        from sim.learning.torch_checks import shortcuts_for

        if shortcuts_for(model, batch_sizes_of(setup.parts), device == "cpu").cut_back:
            yield "torch shortcuts"


def _inherited(setup: Setup) -> Iterator[str]:
    """A class has the faults of the built-in ones that it extends."""
    for key in setup.kinds_in_use():
        bases = getattr(setup.parts[key].part.target, "__mro__", ())
        names = (KINDS[key].name_at(f"{base.__module__}:{base.__name__}") for base in bases)
        yield from (f"{key} {name}" for name in names if name)
