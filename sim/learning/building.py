"""From a model's part to the model that engines train. Runs that choose alike share one."""

import functools
from typing import Any

from sim.data import DataName, describe
from sim.errors import InputError
from sim.learning.models import Cnn, Model
from sim.parts.chosen import ChosenPart, Parts
from sim.parts.code import describe_error


def model_of(parts: Parts) -> Model:
    data = describe(DataName.of(parts.config))
    return built_model(parts["model"], (data.input_shape, len(data.class_counts)))


@functools.lru_cache(maxsize=256)
def built_model(chosen: ChosenPart, shape: tuple[Any, int]) -> Model:
    """`shape` is that of an input, and the number of classes."""
    part, options = chosen.part, chosen.options
    if part.target is Cnn:
        return Cnn(*shape)
    from sim.learning.torch_model import TorchModel

    try:
        return TorchModel(lambda: part.bind(options)(*shape), *shape)
    except InputError:
        raise
    except Exception as error:
        lists = "".join(
            f"; {name} is {value!r} and not a list, which [grid] takes as [[…]]"
            for name, value in options.items()
            if part.options[name].is_list and not isinstance(value, list | tuple)
        )
        raise part.wrong(f"cannot be built: {describe_error(error)}{lists}") from error
