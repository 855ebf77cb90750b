"""What the user's own parts do to a sweep that its file does not show."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from pipeline.parameters import option_of
from pipeline.sweeps.spec import Findings, Spec
from sim.errors import InputError
from sim.parameters.config import DEFAULTS, LINK, READ_BY
from sim.parameters.resolved import dropped_from
from sim.parts.signatures import not_keyword_only
from sim.planning.made_up_round import ON_THE_CLIENTS
from sim.planning.prepare import Setup
from sim.planning.try_out import OF_THE_RADIO, Trial
from sim.schemes.base import used_by
from sim.schemes.calls import ACTS_THROUGH, calls_of, steps_never_called
from sim.schemes.contract import check_class
from sim.schemes.sparse import SparseScheme


def one_of_each(setups: Iterable[Setup], kinds: Sequence[str], keys: Sequence[str]) -> list[Setup]:
    """The runs that differ in `keys`, or in anything that their parts of these kinds go by."""
    deciding = [*keys, *kinds, *(f"{kind}_options" for kind in kinds)]
    deciding += [key for key, mark in READ_BY.items() if mark.key in kinds]

    def signature(setup: Setup) -> str:
        seeded = any(setup.parts.traits(kind).depends_on_seed for kind in kinds)
        values = vars(setup.config)
        return repr([values["seed"] * seeded, *(values[key] for key in deciding)])

    return list({signature(setup): setup for setup in setups}.values())


def try_own_parts(spec: Spec, setups: Sequence[Setup], findings: Findings) -> None:
    mixes = {_radio_of(setup): setup for setup in setups}
    compares_schemes = len({x.config.scheme for x in setups if "channel" not in x.unused}) > 1
    notes: list[str] = []
    for setup in mixes.values():
        try:
            notes += Trial(setup).own_radio(compares_schemes)
        except InputError as error:
            findings.problems += [each for each in error.problems if each not in findings.problems]
        notes += _axes_left_out(spec, setup)
    _try_the_clients(setups, findings)
    notes += (note for setup in setups if setup.has_own_code for note in _gets_defaults(setup))
    swept = {axis.key for axis in spec.axes() if axis.size > 1}
    swept.update(key for case in spec.cases for key in case)
    notes += (note for x in setups if x.parts.is_own("scheme") for note in _idle(x, swept))
    findings.notes += dict.fromkeys(notes)
    for key in dict.fromkeys(axis.key for axis in spec.axes()):
        if option := option_of(key):
            owner, name = option
            parts = {getattr(setup.config, owner): setup.parts[owner].part for setup in setups}
            findings.notes += (
                f"{key} does not reach {part.label}{part.hint(name)}"
                for part in parts.values()
                if name in not_keyword_only(part.target) - part.options.keys()
            )


def _radio_of(setup: Setup) -> tuple[object, ...]:
    """One trial stands for all the options of a mix of code, but for what shared pilots need."""
    values = vars(setup.config)
    mix = tuple(values[key] for key in OF_THE_RADIO)
    if setup.parts.traits("pilots").needs_pilot_per_client:
        return mix
    deciding = ("pilot_length", "clients", "combiner", "channel_knowledge", "channel_options")
    return *mix, repr([values[key] for key in deciding])


def _try_the_clients(setups: Sequence[Setup], findings: Findings) -> None:
    """A trial takes a second, so it is made once for each mix of code, at its last options."""
    deciding = (*ON_THE_CLIENTS, "model", "dataset", "task", "max_delay", "delay_options")
    with_own = (each for each in setups if any(map(each.parts.is_own, ON_THE_CLIENTS)))
    mixes = {repr([getattr(each.config, key) for key in deciding]): each for each in with_own}
    for setup in mixes.values():
        try:
            findings.notes += Trial(setup).own_clients()
        except InputError as error:
            findings.problems += [each for each in error.problems if each not in findings.problems]


def _axes_left_out(spec: Spec, setup: Setup) -> Iterator[str]:
    part = setup.parts["scheme"].part
    if part.is_own:
        idle = (LINK - used_by(check_class(part))) & setup.without_effect
        keys = (axis.key for axis in spec.axes() if axis.key in idle)
        if left_out := ", ".join(dict.fromkeys(keys)):
            yield (
                f"{part.label} runs without this sweep's {left_out}, which its `uses` leaves out. "
                "If it needs that, add it to `uses`"
            )


def _idle(setup: Setup, swept: Collection[str]) -> Iterator[str]:
    """The steps that the user's scheme never calls, and the parameters that it passes by."""
    part = setup.parts["scheme"].part
    yield from steps_never_called(scheme := check_class(part))
    # Nobody expects a scheme that is written from scratch to use all of a sweep's [base].
    expected = setup.config.model_fields_set if issubclass(scheme, SparseScheme) else swept
    for key in filter(expected.__contains__, ACTS_THROUGH):
        is_set = key not in setup.unused and getattr(setup.config, key) != DEFAULTS[key]
        if is_set and not (calls_of(scheme).lets_act(key) or setup.is_in_own_code(key)):
            yield (
                f"{key} has no effect on {part.label}, which neither reads it nor calls "
                f"{ACTS_THROUGH[key].words}"
            )


def _gets_defaults(setup: Setup) -> Iterator[str]:
    """Only the run can tell whether the code really reads a dropped value, and it then warns."""
    dropped = dropped_from(setup.config)
    for part in (setup.parts[key].part for key in setup.kinds_in_use()):
        for name in sorted(part.extras_with_defaults):
            yield f"{part.label} is not given the run's {name}: for that, remove its default"
        for key in sorted(part.mentions & dropped.keys()):
            yield (
                f"{part.label} has {key} in its code, but gets the default in runs on which {key} "
                "has no effect. If it needs this sweep's value, make that an option of the part"
            )
