"""Sweep files: from their text to checked runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipeline.store.inventory import Inventory
from pipeline.store.plan import Plan, runs_table
from pipeline.store.search import Search, Standing
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps.expand import expand
from pipeline.sweeps.large_models import slow_recovery
from pipeline.sweeps.link_budget import link_budget
from pipeline.sweeps.reader import read_spec
from pipeline.sweeps.source import MAX_FILE_BYTES, find, read_document
from pipeline.sweeps.spec import Findings, Spec
from pipeline.sweeps.tune_table import tune_notes
from sim.parameters.resolved import default_sparsity
from sim.parts.loading import forget_edited
from sim.planning.prepare import Setup

__all__ = ["Sweep", "load_sweep"]


@dataclass(frozen=True)
class Sweep:
    name: str
    runs: list[Setup]  # with unique ids, in the file's order
    case_keys: list[str]  # the parameters set in [[cases]]
    figures: list[dict[str, Any]]
    labels: dict[str, str]
    tuned: list[str]  # the parameters of [tune]
    slurm: dict[str, Any]
    notes: list[str]  # warnings for the user
    text: str  # TOML that gives the same runs from any folder, with no --set
    received_snr_db: tuple[float, float] | None  # the least and greatest, if there is a radio
    search: Search | None  # if [tune] decides which of the runs are made
    spec: Spec = field(compare=False)

    def as_plan(self) -> Plan:
        sparsities = sorted({default_sparsity(setup.size) for setup in self.runs})
        about = self.case_keys, self.figures, "", self.labels, self.tuned, sparsities
        return Plan(self.name, runs_table(self.runs), *about, self.search)

    def runs_in(self, folder: SweepFolder) -> list[tuple[Setup, Standing]]:
        """Those that it asks for, given what `folder` holds. Without a search that is all."""
        if not self.search:
            return [(run, Standing.in_full(run.config.rounds)) for run in self.runs]
        standings = folder.referee(self.as_plan()).standings()
        return [(run, standings[run.run_id]) for run in self.runs if run.run_id in standings]


def load_sweep(source: str | dict[str, Any], settings: Sequence[str] = ()) -> Sweep:
    """The sweep at the path, or with the ready-made name, `source`, or of such a file's content.

    `settings` are the KEY=VALUE texts of --set. One InputError tells of every mistake.
    """
    forget_edited()
    findings = Findings()
    path = Path("sweep") if isinstance(source, dict) else find(source, findings.notes)
    document = source if isinstance(source, dict) else read_document(path, findings.notes)
    amiss = [] if isinstance(source, dict) else Inventory.read(path.parent).mismatches(path.parent)
    findings.notes += amiss
    spec = read_spec(document, path, settings, findings)
    runs, search = expand(spec, findings)
    findings.problems += amiss if findings.problems else []  # they may be the cause
    findings.raise_problems()
    text = spec.to_toml()
    if len(text.encode()) > MAX_FILE_BYTES:
        findings.problems.append(
            f"{path}: written out in full, the sweep is over the limit of "
            f"{MAX_FILE_BYTES // 2**20} MiB; use [grid] and ranges, or split it"
        )
        findings.raise_problems()
    case_keys = list(dict.fromkeys(key for case in spec.cases for key in case))
    received = link_budget(runs, findings.notes)
    notes = [*dict.fromkeys(findings.notes), *tune_notes(spec.tune, runs), *slow_recovery(runs)]
    tables = spec.figures, spec.labels, spec.tune.over, spec.slurm
    return Sweep(spec.name, runs, case_keys, *tables, notes, text, received, search, spec)
