"""A stored run's model as a PyTorch module."""

import ast
import contextlib
import os
import sys
import tomllib
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from pipeline.parameters import option_of
from pipeline.scores import task_of
from pipeline.store.run import DONE
from pipeline.store.sweep import Run, SweepFolder
from pipeline.sweeps.axis import listed
from sim.arrays import State
from sim.data import describe
from sim.errors import InputError, InputWarning
from sim.learning.building import built_model
from sim.learning.frozen import frozen_signature, projections_of
from sim.learning.models import Objective, same_frozen
from sim.learning.weights import set_values, trainable
from sim.parameters.values import option_value
from sim.parts.chosen import ChosenPart
from sim.parts.loading import forget_edited, load_part
from sim.parts.namespace import import_first_from
from sim.parts.references import file_of, label_of
from sim.updates.training import STATISTICS


def trained_module(run: Run, module: nn.Module | None) -> nn.Module:
    saved = _saved(run)
    module = _untrained(run, saved) if module is None else module
    size, weights = sum(each.numel() for each in trainable(module).values()), saved["weights"]
    statistics = {k.removeprefix(STATISTICS): v for k, v in saved.items() if STATISTICS in k}
    shapes = {name: tuple(buffer.shape) for name, buffer in module.named_buffers()}
    if size != len(weights) or any(shapes.get(name) != x.shape for name, x in statistics.items()):
        raise InputError(
            f"run {run.run_id} has {len(weights):,} weights and {len(statistics)} running "
            f"statistics, which do not fit this module of {size:,} weights"
        )
    if "frozen" in saved:  # an older file does not say
        frozen = frozen_signature(projections_of(module), statistics)
        if not (frozen and same_frozen(frozen, str(saved["frozen"]))):
            message = (
                f"this module's frozen weights or constant buffers are not those that run "
                f"{run.run_id} was trained with, so its trained weights will not suit them: put "
                "back the ones that the run had"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    set_values(module, np.concatenate([weights, *map(np.ravel, statistics.values())]), statistics)
    if "input_mean" in saved:
        module = nn.Sequential(
            _Standardising(saved["input_mean"], saved["input_deviation"]), module
        )
    return module.eval()


class _Standardising(nn.Module):
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, mean: Any, deviation: Any) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(mean))
        self.register_buffer("deviation", torch.tensor(deviation))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return (inputs - self.mean) / self.deviation


def _saved(run: Run) -> State:
    if not run.parameters.get("model"):
        raise InputError(f"run {run.run_id} studies the link alone, and so has no model")
    try:
        with np.load(run.folder.model_file) as file:
            saved = dict(file)
    except FileNotFoundError:
        lack = "has no model yet"
        if run.state.status in DONE:
            lack = f"{run.folder.model_file} is missing: `airsweep run` on its sweep makes it again"
        raise InputError(f"run {run.run_id} is {run.state.status}, and {lack}") from None
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{run.folder.model_file} cannot be read: {error}") from error
    if (last := int(saved["round"])) != run.state.round:
        message = (
            f"the stored model of run {run.run_id} is from round {last}, not {run.state.round}"
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return saved


def _untrained(run: Run, saved: State) -> nn.Module:
    folder, sweep = _stored_sweep(run)
    path = sys.path[:]
    import_first_from([str(folder / each) for each in sweep.get("import_path", [])])
    forget_edited()
    try:
        part = load_part("model", _with_folder(run, "model"))
        if str(saved.get("model_code", part.fingerprint)) != str(part.fingerprint):
            message = f"{part.label} has been edited since run {run.run_id} trained it"
            warnings.warn(message, InputWarning, stacklevel=4)
        if "classes" in saved:
            shape = tuple(saved["input_shape"].tolist()), int(saved["classes"])
        else:  # before format 3
            data = describe(_with_folder(run, "dataset"))
            shape = data.input_shape, len(data.class_counts)
        chosen = ChosenPart(part, dict(_options(run, part.options)))
        objective = Objective(real_targets=task_of(run.parameters) == "regression")
        return built_model(chosen, shape, objective).as_written()
    except InputError as error:
        raise InputError(
            *error.problems, "If the model's code has moved, make it, and pass it as `module`"
        ) from error
    finally:
        sys.path[:] = path


def _options(run: Run, declared: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A plan holds a list as text, and so any default that is no plain value."""
    for key, value in run.parameters.items():
        owner, name = option_of(key) or ("", "")
        if owner != "model" or value is None or name not in declared:
            continue
        if isinstance(value, str) and value == str(declared[name].default):
            continue
        if isinstance(value, str) and value.startswith(("[", "(")):
            with contextlib.suppress(SyntaxError, ValueError):
                value = option_value(ast.literal_eval(value))
        yield name, value


def _stored_sweep(run: Run) -> tuple[Path, dict[str, Any]]:
    """Its folder and its content."""
    file = SweepFolder(Path(run.folder.path).parents[1]).sweep_file
    with contextlib.suppress(OSError, ValueError):
        return file.parent, tomllib.loads(file.read_text(encoding="utf-8"))
    return file.parent, {}


def _with_folder(run: Run, key: str) -> str:
    """A plan names a file without its folder. The stored sweep has that."""
    label = run.parameters[key]
    folder, sweep = _stored_sweep(run) if file_of(key, label) else (Path(), {})
    for table in (sweep.get("base", {}), sweep.get("grid", {}), *sweep.get("cases", [])):
        for value in listed(key, table.get(key, [])):
            if label_of(key, value) == label:
                return os.path.join(folder, value)  # noqa: PTH118 - a Path would drop a last slash
    return label
