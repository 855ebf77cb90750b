"""What a rehearsal has found of the user's code, and what that means for stored runs."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import StorageError
from pipeline.store.files import json_bytes, read_json, write_atomically, writing
from pipeline.store.origins import contributing_attempts
from pipeline.store.run import DONE, RunFolder, RunState
from pipeline.store.search import Standing
from pipeline.store.sweep import SweepFolder
from sim.parts.registry import KINDS
from sim.planning.prepare import Setup

IN_ONE_GO = (
    "Until then, each of its runs is made in one go in a fresh process: it is never resumed, "
    "extended or copied to another sweep"
)
CHEAP_SECONDS = 30.0  # of a run that is simply made again where there is doubt
_FOLDER = ".rehearsals"  # in the results root, which a cluster's nodes see too
_METHOD = 1  # raised when rehearsal learns to find more, so that all code is tried again


@dataclass(frozen=True)
class Verdict:
    """By default that of code which is sound, or of which nothing is known."""

    fault: str | None = None  # why its runs must be made in one go, with the mend
    noisy: tuple[str, ...] = ()  # metrics and states that never repeat, such as timings
    was_resumed_wrongly: bool = False  # by earlier releases, whose checkpoints held less


def combination_of(setup: Setup) -> str | None:
    """The same for runs that one rehearsal stands for. None if there is nothing to rehearse.

    An option's number counts only as zero or not, or a grid of rates would be tried for each.
    """
    if not (keys := setup.parts.own_in_the_rounds()):
        return None
    described: dict[str, Any] = {"method": _METHOD}
    if any(KINDS[key].needs == "link" for key in keys):  # the scheme decides what is called
        described["called by"] = setup.parts["scheme"].part.label
    for key in keys:
        part, options = setup.parts[key].part, setup.parts[key].stored_options.items()
        switches = {name: x != 0 if type(x) in (int, float) else str(x) for name, x in options}
        described[key] = part.label, part.fingerprint, switches
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:16]


def readers_of_rounds(setup: Setup) -> list[str]:
    """The kinds of the user's parts that seem to read `rounds`, while the id does not have it."""
    own = setup.parts.own_in_the_rounds()
    readers = [key for key in own if "rounds" in setup.parts[key].part.mentions]
    return readers if readers and "horizon" not in setup.parameters() else []


def is_cut_short_in_doubt(run: RunFolder, setup: Setup) -> bool:
    """Whether only its first rounds are wanted, and its code may have known how many came after."""
    if not readers_of_rounds(setup):
        return False
    # A search stops a run at a rung, short of the rounds that it was made for.
    made_for = (each.get("rounds", 0) for each in contributing_attempts(run))
    reached, wanted = run.state().round, setup.config.rounds
    return reached > wanted or (reached == wanted and any(each > wanted for each in made_for))


class Verdicts:
    """Those of one results root."""

    def __init__(self, root: Path) -> None:
        self._folder = root / _FOLDER
        self._read: dict[str, Verdict | None] = {}

    def of(self, setup: Setup) -> Verdict:
        combination = combination_of(setup)
        return (combination and self.stored(combination)) or Verdict()

    def warnings(self, setups: Iterable[Setup]) -> list[str]:
        faults = dict.fromkeys(self.of(setup).fault for setup in setups)
        return [f"{fault}. {IN_ONE_GO}" for fault in faults if fault]

    def state_in(
        self, folder: SweepFolder, setup: Setup, standing: Standing, driven: bool = False
    ) -> RunState:
        """A run that is to start again counts as pending."""
        if why_unusable(folder.run(setup.run_id), setup, self.of(setup)):
            return RunState()
        return folder.state_of(setup.run_id, setup.config.rounds, driven, standing)

    def stored(self, combination: str) -> Verdict | None:
        if combination not in self._read:
            self._read[combination] = None
            with contextlib.suppress(OSError, TypeError, KeyError):  # then it is rehearsed again
                values = read_json(self._folder / f"{combination}.json")
                self._read[combination] = Verdict(**values | {"noisy": tuple(values["noisy"])})
        return self._read[combination]

    def store(self, combination: str, verdict: Verdict) -> None:
        self._read[combination] = verdict
        with contextlib.suppress(StorageError):  # the root may be someone else's
            with writing(self._folder):
                self._folder.mkdir(exist_ok=True)
            content = json_bytes(dataclasses.asdict(verdict))
            write_atomically(self._folder / f"{combination}.json", content)


def needs_no_verdict(run: RunFolder, setup: Setup) -> bool:
    """Whether it is right whatever a rehearsal would find."""
    return run.state().status in DONE and not why_unusable(run, setup, Verdict("any fault"))


def why_unusable(run: RunFolder, setup: Setup, verdict: Verdict) -> str | None:
    """Why a stored run can neither stand for `setup` nor be continued, in words after "they"."""
    if is_cut_short_in_doubt(run, setup) and run.state().seconds <= CHEAP_SECONDS:
        return "were made for more rounds, and your code reads that number"
    if not (verdict.fault or verdict.was_resumed_wrongly):
        return None
    state, attempts = run.state(), contributing_attempts(run) or [{}]
    if not (state.round or run.has_checkpoint()):
        return None
    rounds = setup.config.rounds
    has_ended = state.status == "diverged" or (state.status in DONE and state.round >= rounds)
    is_in_one_go = len(attempts) == 1 and (has_ended or not run.has_checkpoint())
    if not verdict.fault:
        if is_in_one_go or all("rounds" in each for each in attempts):  # which releases left out
            return None
        return (
            "were resumed from a checkpoint of an earlier airsweep, which lost what your code "
            "remembers"
        )
    made_for = attempts[0].get("rounds", rounds if state.status == "diverged" else state.round)
    if made_for != rounds:
        return "were not made for this number of rounds"
    return None if is_in_one_go else "were not made in one go"
