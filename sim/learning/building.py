"""From a model's part to the model that engines train. Runs that choose alike share one."""

import contextlib
import functools
from typing import Any

from sim.data import DataName, describe
from sim.errors import InputError
from sim.learning.models import Cnn, Model, Objective
from sim.parts.chosen import ChosenPart, Parts
from sim.parts.code import describe_error
from sim.parts.signatures import REQUIRED, signature_error


def model_of(parts: Parts) -> Model:
    data = describe(DataName.of(parts.config))
    objective = Objective(real := data.real_targets > 0, _has_the_tasks_loss(parts, real))
    return built_model(parts["model"], (data.input_shape, data.outputs), objective)


def _has_the_tasks_loss(parts: Parts, real_targets: bool) -> bool:
    is_plain = parts.traits("local_loss").is_the_tasks_loss
    with contextlib.suppress(InputError):  # the run is refused for its options
        return bool(is_plain and is_plain(parts["local_loss"].options, real_targets))
    return False


@functools.lru_cache(maxsize=256)
def built_model(chosen: ChosenPart, shape: tuple[Any, int], objective: Objective) -> Model:
    """`shape` is that of an input, and the number of classes or of real targets."""
    part, options = chosen.part, chosen.options
    if part.target is Cnn:
        return Cnn(*shape, objective)
    from sim.learning.torch_model import TorchModel

    def model(*handed: Any) -> Model:
        return TorchModel(lambda: part.bind(options)(*handed), *shape, not part.is_own, objective)

    try:
        return model(*shape)
    except InputError:
        # Its first arguments may mean something else, which showed only when it ran.
        if part.options and not signature_error(part.target, (), options):
            with contextlib.suppress(Exception):
                return model()
        raise
    except Exception as error:
        raise part.wrong(_why_not_built(chosen, error)) from error


def _why_not_built(chosen: ChosenPart, error: Exception) -> str:
    part, options = chosen.part, chosen.options
    problem = f"cannot be built: {describe_error(error)}"
    for name, value in options.items():
        if part.options[name].is_list and not isinstance(value, list | tuple):
            problem += f"; {name} is {value!r} and not a list, which [grid] takes as [[…]]"
    missing = [k for k, x in part.options.items() if x.default is REQUIRED and k not in options]
    if not missing:
        return problem
    if signature_error(part.target, ("input_shape", "classes"), options):
        problem = "cannot be called with (input_shape, classes)"
    return (
        f"{problem}. To give it its own arguments, set "
        f"{' and '.join(f'model_options.{name}' for name in missing)}, or wrap it: "
        f"`def mine(input_shape, classes): return Net({', '.join(f'{x}=…' for x in missing)})`"
    )
