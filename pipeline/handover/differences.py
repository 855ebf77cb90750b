"""What differs between two studies: parameters, code, data, versions and results."""

import difflib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from pipeline.console import printable
from pipeline.handover.description import Description, HandedStudy
from pipeline.report.wording import first_few
from pipeline.store.inventory import name_of
from pipeline.store.run import DONE

_CODE = (".py", ".so")
_SHOWN_DIGITS = 16


def differences(a: HandedStudy, b: HandedStudy) -> Iterator[str]:
    """Lines for a person."""
    first, second = a.description, b.description
    sections = {
        "Parameters": _values(first.parameters, second.parameters),
        "Code": _code(a, b),
        "Data": _values(_data(first), _data(second)),
        "Versions": _values(first.versions, second.versions),
    }
    yield f"A is {a.path}, and B is {b.path}."
    for title, section in sections.items():
        lines = [f"  {printable(line.expandtabs())}" for line in section]
        yield from [f"{title}:", *lines] if lines else [f"{title}: the same"]
    yield from map(printable, _runs(first, second))


def _values(a: Mapping[str, Sequence[str]], b: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for key in dict.fromkeys([*a, *b]):
        sides = {"A": (a.get(key, ()), {*b.get(key, ())}), "B": (b.get(key, ()), {*a.get(key, ())})}
        alone = {x: [v for v in ours if v not in theirs] for x, (ours, theirs) in sides.items()}
        if words := [f"only {x} has {first_few(each)}" for x, each in alone.items() if each]:
            yield f"{key}: {'; '.join(words)}"


def _code(a: HandedStudy, b: HandedStudy) -> Iterator[str]:
    if old := [x for x, study in (("A", a), ("B", b)) if study.description.lacks_source]:
        yield f"unknown, since the source was not stored with {' or '.join(old)}"
        return
    ours, theirs = _source(a), _source(b)
    for name in sorted({*ours, *theirs}):
        if name not in ours or name not in theirs:
            yield f"{name}: only {'A' if name in ours else 'B'} has it"
        else:
            names = f"A: {name}", f"B: {name}"
            yield from difflib.unified_diff(ours[name], theirs[name], *names, lineterm="")


def _source(study: HandedStudy) -> dict[str, list[str]]:
    """Each file's lines, by as little of its path as tells it from the others."""
    alike = defaultdict(list)
    for place in study.description.inventory.copies:
        if place.endswith(_CODE):
            alike[place.rpartition("/")[2]].append(place)
    named = {name_of(x) if group[1:] else name: x for name, group in alike.items() for x in group}
    return {name: study.read(x).decode(errors="replace").splitlines() for name, x in named.items()}


def _data(description: Description) -> dict[str, list[str]]:
    found = defaultdict(list, {f"the examples of {k}": [*x] for k, x in description.data.items()})
    for place, checksum in description.inventory.copies.items():
        if not place.endswith(_CODE):
            found[name_of(place)].append(checksum)
    for each in description.inventory.left_out:
        found[each.name].append(each.checksum or "a file")
    return {name: [x[:_SHOWN_DIGITS] for x in checksums] for name, checksums in found.items()}


def _runs(a: Description, b: Description) -> Iterator[str]:
    shared = {x: (run, b.runs[x]) for x, run in a.runs.items() if x in b.runs}
    yield (
        f"Runs: {len(shared):,} have the same id in both, {len(a.runs) - len(shared):,} are only "
        f"in A, and {len(b.runs) - len(shared):,} only in B."
    )
    same, unlike, uneven = list[str](), list[str](), list[str]()
    for run_id, (ours, theirs) in shared.items():
        have_ended = ours.status in DONE and theirs.status in DONE
        has_diverged = "diverged" in (ours.status, theirs.status)
        if have_ended and (ours.round == theirs.round or has_diverged):
            (same if ours.checksum == theirs.checksum else unlike).append(run_id)
        else:
            uneven.append(run_id)
    yield from [f"  {len(same):,} of those have the same results, bit for bit."] * bool(same)
    yield from [f"  {len(unlike):,} have other results: {first_few(unlike)}."] * bool(unlike)
    yield from [f"  {len(uneven):,} are unfinished, or end at other rounds."] * bool(uneven)
