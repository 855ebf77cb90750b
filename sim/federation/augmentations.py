"""How a batch's inputs are varied before a step."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.values import Whole
from sim.parts.traits import PartTraits


@PartTraits(can_be_skipped=True)
def none(inputs: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    return inputs


def _unfit_inputs(run: RunFacts) -> Iterator[Conflict]:
    shape, padding = run.data.input_shape, run.parts["augmentation"].options["padding"]
    keys = *run.keys_of("augmentation"), "dataset"
    if len(shape) != 3:
        yield Conflict(
            keys,
            f"augmentation = 'crop-flip' needs images, but the inputs have the shape {shape}: "
            "make images of them with dataset_options.shape",
        )
    elif padding >= min(shape[1:]):
        yield Conflict(
            keys,
            f"augmentation_options.padding = {padding} could shift the whole of a {shape[1]} × "
            f"{shape[2]} image out of sight: lower it",
        )


@PartTraits(takes_bytes=True, conflicts=_unfit_inputs)
def crop_flip(
    inputs: NDArray[Any],
    rng: np.random.Generator,
    *,
    padding: Annotated[Whole, Field(ge=0)] = 4,
    flip: bool = True,
) -> NDArray[Any]:
    """Pad each image with zeros, crop it back at a random place, and mirror one in two."""
    from sim.federation.shifting import shifted  # numba

    draws = rng.random((len(inputs), 3))
    shifts = (draws[:, :2] * (2 * padding + 1)).astype(np.int64) - padding
    return shifted(inputs, shifts, (draws[:, 2] < 0.5) & flip)
