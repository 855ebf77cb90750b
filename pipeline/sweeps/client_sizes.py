"""Notes on how a sweep's data is dealt: clients with few examples, and ids that go unused."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pipeline.sweeps.spec import Findings
from pipeline.sweeps.trials import one_of_each
from sim.errors import InputError
from sim.parts.references import label_of
from sim.planning.checks import idle_in_a_single_step
from sim.planning.prepare import Setup
from sim.planning.try_out import NotHere, Trial

_MOST_DEALS = 200
_DECIDING = ("dataset", "dataset_options", "clients", "batch_size", "validation_fraction")


def check_clients(setups: Sequence[Setup], findings: Findings) -> None:
    deals = one_of_each((setup for setup in setups if setup.dataset), ["partition"], _DECIDING)
    step = -(-len(deals) // _MOST_DEALS) or 1
    counts: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for setup in deals[::step]:
        config = setup.config
        try:
            with contextlib.suppress(NotHere):
                if (sizes := Trial(setup).sizes()) is not None:
                    few = (sizes > 0) & (sizes < config.batch_size)
                    counts[config.clients].append((int(few.sum()), int((sizes == 0).sum())))
        except InputError as error:
            findings.problems += error.problems
    sampled = f" (in one of every {step} of the sweep's partitions)" if step > 1 else ""
    findings.notes += (note + sampled for each in counts.items() for note in _small(*each))
    findings.notes += [*_unused_ids(setups), *_whole_share_in_one_step(setups)]


def _small(clients: int, counts: list[tuple[int, int]]) -> Iterator[str]:
    fates = "fewer examples than a batch, and use what they have", "no examples, and sit out"
    for fate, found in zip(fates, zip(*counts, strict=True), strict=True):
        if most := max(found):
            span = f"{most:,}" if min(found) == most else f"{min(found):,} to {most:,}"
            yield f"{span} of the {clients:,} clients have {fate}"


def _unused_ids(setups: Sequence[Setup]) -> Iterator[str]:
    used = {setup.dataset for setup in setups if setup.ids_checksum}
    for name, run in {setup.dataset: setup for setup in setups}.items():
        if name and name not in used and (clients := run.data.clients):
            yield (
                f"{label_of('dataset', name.name)} has client ids, which no run uses: for that, "
                f'set partition = "natural" and clients = {clients}'
            )


def _whole_share_in_one_step(setups: Sequence[Setup]) -> Iterator[str]:
    """One epoch is a single step too, if no client has more than a batch."""
    suspects = [s for s in setups if s.config.local_epochs == 1 and any(idle_in_a_single_step(s))]
    keys = (*_DECIDING, "local_momentum", "proximal_mu")
    for setup in one_of_each(suspects, ["partition"], keys)[:_MOST_DEALS]:
        with contextlib.suppress(NotHere, InputError):
            sizes = Trial(setup).sizes()
            if sizes is not None and sizes.max() <= setup.config.batch_size:
                yield from idle_in_a_single_step(setup)
