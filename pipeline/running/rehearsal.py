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
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from pipeline.console import say
from pipeline.host.limits import usable_cpus, usable_memory
from pipeline.host.processes import kill_group, python_command
from pipeline.running import evidence
from pipeline.running.scenes import ROUNDS, SAVED_ROUND, Scene, Script, Take
from pipeline.store.verdicts import Verdict, Verdicts, combination_of, readers_of_rounds
from sim.data import DataName
from sim.data.dataset import Dataset
from sim.parts.memory import changes
from sim.parts.namespace import callers_path
from sim.planning.prepare import Setup, engine_of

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
    for number, (combination, setup) in enumerate(new.items(), 1):
        keys = setup.parts.own_in_the_rounds()
        code = ", ".join(setup.parts[key].part.label for key in keys)
        which = f" ({number} of {len(new)} combinations of parts and options)" * (len(new) > 1)
        say(f"Rehearsing {code}, to check that it can be stopped and resumed{which}")
        try:
            verdicts.store(
                combination, rehearse(setup, setup.dataset and datasets[setup.dataset], engine)
            )
        except subprocess.TimeoutExpired:
            say(f"note: {code} is not rehearsed, since that takes over {_LONGEST_SECONDS:.0f} s")
            verdicts.store(combination, Verdict())
        except _NoVerdictError as reason:
            say(f"note: {code} is not rehearsed, since {reason}")


def rehearse(setup: Setup, dataset: Dataset | None, engine: str = "auto") -> Verdict:
    dataset = dataset and dataset.with_test_examples(_TEST_EXAMPLES)
    with tempfile.TemporaryDirectory(prefix="airsweep-") as folder:
        # Smaller batches must not change who runs the model: only torch runs its Python code.
        engine = "torch" if engine_of(setup, engine, "cpu") == "torch" else "auto"
        script = Script(setup, dataset, engine, callers_path(), Path(folder), [])
        return _Rehearsal(script).verdict()


class _Rehearsal:
    def __init__(self, script: Script) -> None:
        self._script, self._setup = script, script.setup
        self._deadline = time.monotonic() + _LONGEST_SECONDS
        rounds = max(self._setup.config.rounds, ROUNDS)
        self._straight = Scene("straight", rounds, saves=True)
        self._restored = Scene("restored", rounds, restores=True)
        parts = self._setup.parts
        sees_rounds = any(parts[key].part.sees_config for key in parts.own_in_the_rounds())
        self._horizons = []
        if sees_rounds and "horizon" not in self._setup.parameters():
            self._horizons = [Scene("short", ROUNDS), Scene("long", _MANY_ROUNDS)]
        if readers_of_rounds(self._setup):  # a warm-up would hide a schedule from the first rounds
            lengths = _MANY_ROUNDS, 10 * _MANY_ROUNDS
            self._horizons[1:] = (Scene(str(n), n, skips_to=_MANY_ROUNDS - 1) for n in lengths)

    def verdict(self) -> Verdict:
        self._play([self._straight, *self._horizons[:1]], [self._restored, *self._horizons[1:]])
        first = self._take(self._straight)
        sound = Verdict(was_resumed_wrongly=first.needs_more_than_flat_arrays)
        if not self._fault(noisy=()):
            return sound
        # Only a second straight run can tell chance from the other faults.
        again = self._take(Scene("again", self._straight.rounds))
        noisy = changes(first.whole, again.whole)
        if any(map(evidence.is_a_result, noisy)):
            return Verdict(evidence.chance_fault(self._setup, _first_to_differ(first, again)))
        return dataclasses.replace(sound, fault=self._fault(noisy), noisy=tuple(noisy))

    def _fault(self, noisy: Collection[str]) -> str | None:
        first, restored = self._take(self._straight), self._take(self._restored)
        if restored.cannot_be_saved:
            return restored.error
        if {*changes(first.after_checkpoint, restored.after_checkpoint)}.difference(noisy):
            suspect = _first_to_differ(first, restored)
            return evidence.memory_fault(self._setup, restored.lost, suspect)
        for other in map(self._take, self._horizons):
            if {*changes(first.whole, other.whole)}.difference(noisy):
                return evidence.horizon_fault(self._setup, _first_to_differ(first, other))
        late = [take.late for take in map(self._take, self._horizons) if take.late]
        if late and {*changes(late[0], late[-1])}.difference(noisy):
            return evidence.horizon_fault(self._setup)
        return None

    def _take(self, scene: Scene) -> Take:
        """A scene that no process has come to gets one of its own."""
        if not Take.read(self._script.folder, scene):
            self._play([scene])
        if not (take := Take.read(self._script.folder, scene)):
            raise _NoVerdictError("it ended its process")
        return take

    def _play(self, *groups: list[Scene]) -> None:
        """Each group in a fresh process, side by side if there is room."""
        has_room = usable_cpus() > 1 and 3 * self._setup.memory_bytes < usable_memory()
        for batch in [groups] if has_room else [(group,) for group in groups]:
            with contextlib.ExitStack() as stack:
                # All are started before any is fed, since each reads only after its imports.
                processes = [stack.enter_context(_scene_process()) for _ in batch]
                for process, scenes in zip(processes, batch, strict=True):
                    assert process.stdin
                    with contextlib.suppress(BrokenPipeError), process.stdin as pipe:
                        pickle.dump(dataclasses.replace(self._script, scenes=scenes), pipe, 5)
                for process in processes:
                    self._wait_for(process)

    def _wait_for(self, process: subprocess.Popen[bytes]) -> None:
        if status := process.wait(max(self._deadline - time.monotonic(), 0)):
            raise _NoVerdictError(f"its process ended with the status {status}")
        first = Take.read(self._script.folder, self._straight)
        if not first or first.error:
            raise _NoVerdictError(f"it raised {first.error}" if first else "it ended its process")
        if first.last_round <= SAVED_ROUND:
            raise _NoVerdictError(f"it diverged in round {first.last_round}")


@contextlib.contextmanager
def _scene_process() -> Iterator[subprocess.Popen[bytes]]:
    process = subprocess.Popen(
        python_command("pipeline.running.scenes"),
        env=os.environ | _ONE_THREAD | {"PYTHONBREAKPOINT": "0"},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,  # the real runs will show what the code prints
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        kill_group(process.pid)  # with whatever the user's code has started
        process.wait()


def _first_to_differ(first: Take, second: Take) -> str | None:
    """The kind of part."""
    for when, marks in second.trail.items():
        for ours, theirs in zip(first.trail.get(when, ()), marks, strict=False):
            if ours != theirs:
                return ours[0]
    return None
