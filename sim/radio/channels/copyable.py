"""What planning knows of the channels that users copy. Their own files have only public names."""

import contextlib
from collections.abc import Iterator

from sim.errors import Conflict, InputError
from sim.facts import RunFacts
from sim.parameters.config import LEVELS
from sim.parts.traits import PartTraits
from sim.radio.channels import cell_free, ris, tdl


def _uneven_antennas(run: RunFacts) -> Iterator[Conflict]:
    count, antennas = run.parts["channel"].options["access_points"], run.config.antennas
    if count and antennas % count:
        yield Conflict(
            ("scheme", "antennas", *run.keys_of("channel")),
            f"antennas = {antennas} counts those of all access points together, so it must be a "
            f"multiple of channel_options.access_points = {count}",
        )


def _takes_only_positions(run: RunFacts) -> Iterator[str]:
    if run.config.placement != "levels":
        yield (
            f"channel = 'cell-free' takes only positions from {run.parts.words_for('placement')}: "
            "the path loss, the shadowing and the size of the area are in channel_options"
        )


def _idle_position(run: RunFacts) -> Iterator[str]:
    given = run.parts["channel"].given
    if "position_m" in given and ("hops_db" in given or run.config.placement == "levels"):
        yield (
            "channel_options.position_m has no effect with hops_db, or with a placement that "
            "gives no positions"
        )


def _links(run: RunFacts) -> int:
    return run.config.antennas * run.config.clients


def _surface_bytes(run: RunFacts) -> int:
    elements: int = run.parts["channel"].part.options["elements"].default
    with contextlib.suppress(InputError):  # the run is refused for its options
        elements = run.parts["channel"].options["elements"]
    return 64 * elements * (run.config.antennas + run.config.clients)


CellFree = PartTraits(
    steady=True,
    diagonal=True,
    sets_fading=True,
    replaces=lambda options: LEVELS,
    conflicts=_uneven_antennas,
    notes=_takes_only_positions,
    memory_bytes=lambda run: 2400 * _links(run) + 160 * run.config.antennas**2,
)(cell_free.CellFree)
Ris = PartTraits(
    steady=True, diagonal=True, sets_fading=True, notes=_idle_position, memory_bytes=_surface_bytes
)(ris.Ris)
Tdl = PartTraits(
    closed_form=True, steady=True, diagonal=True, memory_bytes=lambda run: 400 * _links(run)
)(tdl.Tdl)
