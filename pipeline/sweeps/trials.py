"""What the user's own parts do to a sweep that its file does not show."""

from collections.abc import Iterator, Sequence

from pipeline.parameters import option_of
from pipeline.sweeps.spec import Findings, Spec
from sim.errors import InputError
from sim.parameters.config import LINK
from sim.parts.signatures import not_keyword_only
from sim.planning.prepare import Setup
from sim.planning.resolve import part_of, scheme_class
from sim.planning.try_out import MADE_AT_THE_START, try_out
from sim.schemes.base import used_by


def try_own_parts(spec: Spec, setups: Sequence[Setup], findings: Findings) -> None:
    mixes = {tuple(getattr(s.config, key) for key in MADE_AT_THE_START): s for s in setups}
    notes: list[str] = []
    for setup in mixes.values():
        try:
            notes += try_out(setup.config)
        except InputError as error:
            findings.problems += error.problems
        notes += _axes_left_out(spec, setup)
    findings.notes += dict.fromkeys(notes)
    for key in dict.fromkeys(axis.key for axis in spec.axes()):
        if option := option_of(key):
            owner, name = option
            configs = {getattr(setup.config, owner): setup.config for setup in setups}
            findings.notes += (
                f"{key} does not reach {part.label}{part.hint(name)}"
                for part in (part_of(config, owner) for config in configs.values())
                if name in not_keyword_only(part.target)
            )


def _axes_left_out(spec: Spec, setup: Setup) -> Iterator[str]:
    part = part_of(setup.config, "scheme")
    if part.fingerprint is not None:
        idle = (LINK - used_by(scheme_class(setup.config))) & setup.unused
        keys = (axis.key for axis in spec.axes() if axis.key in idle)
        if left_out := ", ".join(dict.fromkeys(keys)):
            yield f"{part.label} runs without this sweep's {left_out}, which its `uses` leaves out"
