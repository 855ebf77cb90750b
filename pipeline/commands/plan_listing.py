"""What `airsweep plan` says of a sweep: its runs, their states, and what is left to pay."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pipeline.console import describe_counts, describe_duration, printable
from pipeline.parameters import columns_of, value_text, varying
from pipeline.store.lock import holder
from pipeline.store.origins import engine_for
from pipeline.store.reuse import find_reusable_runs
from pipeline.store.run import DONE, RunState
from pipeline.store.sweep import SweepFolder
from pipeline.store.verdicts import Verdicts
from pipeline.sweeps import Sweep
from pipeline.sweeps.link_budget import describe_channel_files, where_blue_fails
from sim.data import describe
from sim.learning.building import model_of
from sim.learning.engine import choose_engine, why_unsupported
from sim.parts.references import label_of
from sim.planning.cost import SECONDS_PER_ROUND
from sim.planning.prepare import Setup, for_engine
from sim.updates.run_batches import batch_sizes_of
from sim.updates.slips import IN_LOCAL_TRAINING

_STARTING_SECONDS = 10  # for the imports, Ray and the compilers
_MOST_LISTED = 200
_AROUND_THE_ENGINE = {
    "local_algorithm": "calls it for one client at a time",
    "augmentation": "changes each batch before it is read",
}

Work = Sequence[tuple[Setup, RunState]]


def preview(sweep: Sweep, folder: SweepFolder) -> Iterator[str]:
    """Lines of plain text. Nothing is written."""
    driven = holder(folder.lock_file) is not None
    stored = folder.path.is_dir()
    verdicts = Verdicts(folder.path.parent)
    asked = sweep.runs_in(folder)
    work = [
        (run, verdicts.state_in(folder, run, standing, driven) if stored else RunState())
        for run, standing in asked
    ]
    found = find_reusable_runs(folder, work, {})
    work = [
        (run, found[run.run_id].state_of(run.run_id, run.config.rounds))
        if run.run_id in found
        else (run, state)
        for run, state in work
    ]
    engines = [
        engine_for(found.get(run.run_id, folder).run(run.run_id), run, "auto", "cpu")
        if state.round
        else "auto"
        for run, state in work
    ]
    work = [
        (for_engine(run, x, "cpu"), state) for (run, state), x in zip(work, engines, strict=True)
    ]
    yield from _table(work)
    states = describe_counts(Counter(state.status for _, state in work))
    yield ""
    yield f"{sweep.name}: {len(work):,} run{'s' * (len(work) > 1)} ({states}) in {folder.path}"
    for name, count in Counter(other.path.name for other in found.values()).items():
        yield f"{count:,} of them will be copied from the sweep {name}, if its data is the same"
    ends = [standing.expected for _, standing in asked]
    yield from _search(sweep, sum(ends))
    yield from _accounts(sweep.runs)
    yield from describe_channel_files(sweep.runs)
    if sweep.received_snr_db:
        yield "Received SNR: {:.1f} to {:.1f} dB at each antenna".format(*sweep.received_snr_db)
    yield from where_blue_fails(sweep.runs)
    trained = [(run, x) for (run, _), x in zip(asked, engines, strict=True) if run.dataset]
    yield from _in_groups("Engine", [(x, _engine(x, y) + _on_the_engine(x)) for x, y in trained])
    yield from _in_groups("Updates", [(run, _update_size(run)) for run, _ in trained])
    yield _time_left(work, ends)
    yield _memory(sweep.runs)


def _table(work: Work) -> Iterator[str]:
    columns = columns_of((run.parameters() for run, _ in work), len(work))
    keys = list(dict.fromkeys(["scheme", *(key for key in varying(columns) if key != "rounds")]))
    rows = [["run_id", "status", "round", *keys]]
    for index, (run, state) in enumerate(work[:_MOST_LISTED]):
        cells = (value_text(columns[key][index], between=",") or "-" for key in keys)
        rows.append([run.run_id, state.status, f"{state.round}/{run.config.rounds}", *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
    if len(work) > _MOST_LISTED:
        yield f"and {len(work) - _MOST_LISTED:,} more, which --json lists"


def _search(sweep: Sweep, cost: int) -> Iterator[str]:
    """`cost` is in rounds."""
    spec = sweep.spec
    whole = replace(spec, tune=replace(spec.tune, samples=None)).size
    if spec.size < whole:
        yield f"Samples: one in {whole / spec.size:,.1f} of the grid's combinations is drawn"
    if not sweep.search:
        return
    contests, seeds = sweep.search.contests, sweep.search.seeds
    grid = sum(run.config.rounds for run in sweep.runs if run.config.seed not in seeds)
    yield (
        f"Search: {cost:,} rounds, to choose {len(contests):,} of {sum(map(len, contests)):,} "
        f"candidates and report on {'them' if contests[1:] else 'it'}. That is {cost / grid:.0%} "
        f"of the {grid:,} for {'all that are drawn' if spec.size < whole else 'the whole grid'}"
    )
    if seeds:
        yield (
            "  Runs on the reporting seeds are listed only for each search's best candidate so far."
        )


def _accounts(runs: Sequence[Setup]) -> Iterator[str]:
    """How each of the user's data sets is read."""
    for name in dict.fromkeys(run.dataset for run in runs if run.dataset):
        if account := describe(name).account:
            options = "".join(f", {key} = {value_text(value)}" for key, value in name.options)
            yield printable(f"Data in {label_of('dataset', name.name)}{options}:")
            yield from (f"  {printable(line)}" for line in account)


def _in_groups(title: str, said: Sequence[tuple[Setup, str]]) -> Iterator[str]:
    """A line for the runs of which the same is said. Their models are named if there are others."""
    everyone = {run.config.model for run, _ in said}
    for words, count in Counter(words for _, words in said).items():
        models = {run.config.model for run, same in said if same == words}
        names = ", ".join(sorted(label_of("model", each) for each in models))
        which = printable(f" [{names}]") if models != everyone else ""
        yield f"{title} of {count:,} run{'s' * (count > 1)}: {words}{which}"


def _engine(run: Setup, requested: str) -> str:
    model, sizes = model_of(run.parts), batch_sizes_of(run.parts)
    if requested not in ("auto", usual := choose_engine("auto", model, "cpu", sizes)):
        return f"{requested}, which made the stored rounds"
    if usual == "fused":
        return "fused, the kernel for the paper's CNN"
    if reason := why_unsupported("compiled", model, "cpu", sizes):
        return f"{usual}, since the compiled engine {reason}"
    return "compiled, which knows every layer of the model"


def _on_the_engine(run: Setup) -> str:
    """What the clients' parts change in how it works."""
    found = [
        f"{run.parts.words_for(key)} {words}"
        for key, words in _AROUND_THE_ENGINE.items()
        if not run.parts.traits(key).can_be_skipped
    ]
    if not model_of(run.parts).objective.plain_loss:
        found.append("the loss gets each batch whole")
    if any(map(run.parts.is_own, IN_LOCAL_TRAINING)):
        found.append("clients take turns on one thread, as your code needs")
    return "".join(f"; {words}" for words in found)


def _update_size(run: Setup) -> str:
    """What a client hands to the scheme in a round, and what reaches the server without it."""
    free = sum(map(math.prod, model_of(run.parts).traits.statistics.values()))
    sent = (
        f"{run.size:,} numbers" if run.vectors_sent == 1 else f"2 vectors of {run.size:,} numbers"
    )
    besides = f", and {free:,} running statistics are averaged at no cost" if free else ""
    return f"each client has {sent} to deliver, before any sparsifying{besides}"


def _time_left(work: Work, last_rounds: Sequence[int]) -> str:
    left = [
        run.round_cost * max(last - state.round, 0)
        for (run, state), last in zip(work, last_rounds, strict=True)
        if state.status not in DONE
    ]
    if not left:
        return "Time: nothing is left to run"
    seconds = sum(state.seconds for _, state in work)
    cost = sum(run.round_cost * state.round for run, state in work)
    speed, basis = SECONDS_PER_ROUND, "a rough guess"
    if seconds and cost:
        speed, basis = seconds / cost, "from the stored runs' speed"
    whole, longest = (_STARTING_SECONDS + each(left) * speed for each in (sum, max))
    hours, amount = whole / 3600, f"{describe_duration(whole)} of one core"
    if hours >= 1.5:
        amount = f"{hours:{',.0f' if hours >= 10 else '.2g'}} core-hours"
    return (
        f"Time: about {amount} left ({basis}); "
        f"the longest run needs {describe_duration(longest)} on one core"
    )


def _memory(runs: Sequence[Setup]) -> str:
    worker = max(run.memory_bytes for run in runs)
    data = sum(describe(name).nbytes for name in {run.dataset for run in runs} if name)
    return (
        f"Memory: up to about {worker / 2**30:.1f} GiB for each run, "
        f"and {data / 2**20:,.0f} MiB of data on each node"
    )
