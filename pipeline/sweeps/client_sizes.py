"""Notes on how a sweep's data is dealt: clients with few examples, and ids that go unused."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pipeline.sweeps.spec import Findings
from sim.errors import InputError
from sim.parameters.config import Config
from sim.parts.references import label_of
from sim.planning.prepare import Setup
from sim.planning.resolve import data_info
from sim.planning.try_out import NotHere, trial_sizes

_MOST_DEALS = 200
_DECIDING = (
    *("dataset", "dataset_options", "partition", "partition_options", "clients", "batch_size"),
    *("dirichlet_alpha", "shards_per_client", "validation_fraction"),
)


def check_clients(setups: Sequence[Setup], findings: Findings) -> None:
    deals = list({_deal(s.config): s.config for s in setups if s.dataset}.values())
    step = -(-len(deals) // _MOST_DEALS) or 1
    counts: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for config in deals[::step]:
        try:
            with contextlib.suppress(NotHere):
                if (sizes := trial_sizes(config)) is not None:
                    few = (sizes > 0) & (sizes < config.batch_size)
                    counts[config.clients].append((int(few.sum()), int((sizes == 0).sum())))
        except InputError as error:
            findings.problems += error.problems
    sampled = f" (in one of every {step} of the sweep's partitions)" if step > 1 else ""
    findings.notes += (note + sampled for each in counts.items() for note in _small(*each))
    findings.notes += _unused_ids(setups)


def _deal(config: Config) -> str:
    drawn = config.partition not in ("by-class", "iid", "shards", "natural")  # their sizes are not
    return repr([config.seed * drawn, *(getattr(config, key) for key in _DECIDING)])


def _small(clients: int, counts: list[tuple[int, int]]) -> Iterator[str]:
    fates = "fewer examples than a batch, and use what they have", "no examples, and sit out"
    for fate, found in zip(fates, zip(*counts, strict=True), strict=True):
        if most := max(found):
            span = f"{most:,}" if min(found) == most else f"{min(found):,} to {most:,}"
            yield f"{span} of the {clients:,} clients have {fate}"


def _unused_ids(setups: Sequence[Setup]) -> Iterator[str]:
    used = {setup.dataset for setup in setups if setup.ids_checksum}
    for name, config in {setup.dataset: setup.config for setup in setups}.items():
        if name and name not in used and (clients := data_info(config).clients):
            yield (
                f"{label_of('dataset', name.name)} has client ids, which no run uses: for that, "
                f'set partition = "natural" and clients = {clients}'
            )
