"""A few rounds in fresh processes, which show whether the user's code can be stopped and resumed.

Four rounds straight through are compared with a restored checkpoint, and with other `rounds`.
"""

import contextlib
import dataclasses
import os
import pickle
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from pipeline.console import say
from pipeline.host.limits import usable_cpus, usable_memory
from pipeline.host.processes import kill_group, python_command
from pipeline.running import evidence
from pipeline.running.scenes import ROUNDS, SAVED_ROUND, Scene, Script, Take
from pipeline.store.verdicts import Verdict, Verdicts, combination_of
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.parts.memory import changes
from sim.parts.namespace import callers_path
from sim.planning.prepare import Setup

_LONGEST_SECONDS = 120.0
_MANY_ROUNDS = 1000
_TEST_EXAMPLES = 100  # evaluating on more would only take longer
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # as in a worker


class _NoVerdictError(Exception):
    """It says why, in words that follow "since"."""


def rehearse_new_code(
    setups: Iterable[Setup], datasets: Mapping[DataName, Dataset], engine: str, verdicts: Verdicts
) -> None:
    """Each combination that has no verdict yet, by its cheapest run."""
    new: dict[str, Setup] = {}
    for setup in sorted(setups, key=lambda setup: setup.round_cost):
        if (combination := combination_of(setup)) and not verdicts.stored(combination):
            new.setdefault(combination, setup)
    for combination, setup in new.items():
        keys = setup.parts.own_in_the_rounds()
        code = ", ".join(setup.parts[key].part.label for key in keys)
        say(f"Rehearsing {code}, which is done once")
        try:
            verdicts.store(
                combination, rehearse(setup, setup.dataset and datasets[setup.dataset], engine)
            )
        except TimeoutError:
            say(f"note: {code} is not rehearsed, since that takes over {_LONGEST_SECONDS:.0f} s")
            verdicts.store(combination, Verdict())
        except _NoVerdictError as reason:
            say(f"note: {code} is not rehearsed, since {reason}")


def rehearse(setup: Setup, dataset: Dataset | None, engine: str = "auto") -> Verdict:
    if dataset:
        inputs, labels = dataset.test_inputs[:_TEST_EXAMPLES], dataset.test_labels[:_TEST_EXAMPLES]
        dataset = dataclasses.replace(dataset, test_inputs=inputs, test_labels=labels)
    rounds = max(setup.config.rounds, ROUNDS)
    others = () if "horizon" in setup.parameters() else sorted({ROUNDS, _MANY_ROUNDS} - {rounds})
    horizons = [Scene(f"of {other}", other) for other in others]
    straight, restored = (
        Scene("straight", rounds, saves=True),
        Scene("restored", rounds, restores=True),
    )
    with tempfile.TemporaryDirectory(prefix="airsweep-") as folder:
        theatre = _Theatre(Script(setup, dataset, engine, callers_path(), Path(folder), []))
        takes = theatre.play([straight, *horizons[:1]], [restored, *horizons[1:]])
        first, resumed = takes.pop(straight), takes.pop(restored)
        if resumed.cannot_be_saved:
            return Verdict(f"{resumed.error}. Keep numbers, arrays, lists and dicts there")
        sound = Verdict(was_resumed_wrongly=first.needs_more_than_flat_arrays)
        if not _fault(setup, first, resumed, takes.values(), ()):
            return sound
        # Only a second straight run can tell chance from the other faults.
        (again,) = theatre.play([Scene("again", rounds)]).values()
    noisy = changes(first.whole, again.whole)
    if any(map(evidence.is_a_result, noisy)):
        return Verdict(evidence.chance_fault(setup, _first_to_differ(first, again)))
    fault = _fault(setup, first, resumed, takes.values(), noisy)
    return dataclasses.replace(sound, fault=fault, noisy=tuple(noisy))


def _fault(
    setup: Setup, first: Take, resumed: Take, others: Iterable[Take], noisy: Collection[str]
) -> str | None:
    faults = []
    if {*changes(first.after_checkpoint, resumed.after_checkpoint)}.difference(noisy):
        faults.append(evidence.memory_fault(setup, resumed.lost, _first_to_differ(first, resumed)))
    for other in others:
        if {*changes(first.whole, other.whole)}.difference(noisy):
            faults.append(evidence.horizon_fault(setup, _first_to_differ(first, other)))
            break
    return ". Also, ".join(faults) or None


def _first_to_differ(first: Take, second: Take) -> str | None:
    """The kind of part."""
    pairs = (
        pair
        for at, marks in second.trail.items()
        for pair in zip(first.trail.get(at, ()), marks, strict=False)
    )
    return next((ours[0] for ours, theirs in pairs if ours != theirs), None)


class _Theatre:
    """Has scenes played, in processes of their own."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self._deadline = time.monotonic() + _LONGEST_SECONDS
        has_room = usable_cpus() > 1 and 3 * script.setup.memory_bytes < usable_memory()
        self._at_once = 2 if has_room else 1
        self._playing: dict[subprocess.Popen[bytes], list[Scene]] = {}

    def play(self, *waiting: list[Scene]) -> dict[Scene, Take]:
        """Each list starts in a fresh process. Raises a TimeoutError or a _NoVerdictError."""
        takes: dict[Scene, Take] = {}
        left = list(waiting)
        try:
            while left or self._playing:
                if time.monotonic() > self._deadline:
                    raise TimeoutError
                room = self._at_once - len(self._playing)
                self._start(left[:room])
                del left[:room]
                time.sleep(0.02)
                for process in [each for each in self._playing if each.poll() is not None]:
                    left += filter(None, [self._collect(process, takes)])
        finally:
            for process in self._playing:
                kill_group(process.pid)
                process.wait()
        return takes

    def _start(self, groups: list[list[Scene]]) -> None:
        """All are started before any is fed, since each reads only after its imports."""
        started = []
        for scenes in groups:
            process = subprocess.Popen(
                python_command("pipeline.running.scenes"),
                env=os.environ | _ONE_THREAD,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,  # the real runs will show what the code prints
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            self._playing[process] = scenes
            started.append(process)
        for process in started:
            assert process.stdin
            script = dataclasses.replace(self._script, scenes=self._playing[process])
            with contextlib.suppress(BrokenPipeError), process.stdin as pipe:
                pickle.dump(script, pipe, protocol=5)

    def _collect(self, process: subprocess.Popen[bytes], takes: dict[Scene, Take]) -> list[Scene]:
        """Returns the scenes that it has left for another process."""
        scenes = self._playing.pop(process)
        kill_group(process.pid)  # whatever the user's code has started
        if process.returncode:
            raise _NoVerdictError(f"its process ended with the status {process.returncode}")
        for scene in scenes:
            if not (take := Take.read(self._script.folder, scene)):
                continue
            if scene.saves and take.error:
                raise _NoVerdictError(f"it raised {take.error}")
            if scene.saves and take.last_round <= SAVED_ROUND:
                raise _NoVerdictError(f"it diverged in round {take.last_round}")
            takes[scene] = take
        return [scene for scene in scenes if scene not in takes]
