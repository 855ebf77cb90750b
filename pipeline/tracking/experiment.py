"""A sweep's experiment, and the report that its description links to.

MLflow keeps files only under runs. The report goes among the artifacts of one of the sweep's own
runs, so that an experiment has as many runs as the sweep has simulations.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.entities import Run as MlflowRun

from pipeline.tracking.mlflow_private import EXPERIMENT_TAGS, RUNS_VIEW
from pipeline.tracking.run_mirror import find_run
from pipeline.tracking.target import Target
from pipeline.tracking.uploads import Uploads

_REPORT_TAG = "airsweep.report"  # the run that holds it, and its stamp
_NOTE_TAG = "mlflow.note.content"
_FOLDER = "sweep"
_LINKS = "Results of the whole sweep:"
_MOST_LINKS = 12


def open_experiment(
    client: MlflowClient, target: Target, name: str, warn: Callable[[str], None]
) -> Experiment:
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        created = client.create_experiment(name, target.new_artifact_location(), EXPERIMENT_TAGS)
        return client.get_experiment(created)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
        warn(f"the MLflow experiment {name!r} was deleted; it has been restored")
    return experiment


def publish_report(
    client: MlflowClient,
    experiment: Experiment,
    folder: Path,
    files: list[Path],
    stamp: str,
    mlflow_ids: Iterable[str],
    uploads: Uploads,
) -> None:
    """Upload `files`, which are relative to `folder`, unless MLflow has them under this stamp."""
    holder_id, _, published = experiment.tags.get(_REPORT_TAG, "").partition(" ")
    runs = (find_run(client, experiment.experiment_id, each) for each in [holder_id, *mlflow_ids])
    holder = next((run for run in runs if run and run.info.lifecycle_stage == "active"), None)
    if holder is None or (holder.info.run_id, stamp) == (holder_id, published):
        return
    # A bookmark may lead to the run that held it before, where it would be out of date.
    for run in filter(None, (holder, find_run(client, experiment.experiment_id, holder_id))):
        uploads.clear(client, run, _FOLDER)
    places = {folder / file: PurePosixPath(_FOLDER, *file.parts[:-1]).as_posix() for file in files}
    stamp = stamp if uploads.send(client, holder, places) else "incomplete"
    # Read again, since the user may have edited the note during the upload.
    note = client.get_experiment(experiment.experiment_id).tags.get(_NOTE_TAG, "")
    theirs = "\n".join(line for line in note.split("\n") if not line.startswith(_LINKS)).strip()
    note = f"{_links(holder, files)}\n\n{theirs}".strip()
    client.set_experiment_tag(experiment.experiment_id, _NOTE_TAG, note)
    client.set_experiment_tag(
        experiment.experiment_id, _REPORT_TAG, f"{holder.info.run_id} {stamp}"
    )


def _links(run: MlflowRun, files: list[Path]) -> str:
    base = f"#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}/artifacts/{_FOLDER}"
    shown = [file for file in files if file.suffix in (".html", ".png")]
    shown.sort(key=lambda file: (file.suffix, file.stem))
    links = (
        f"[{re.sub(r'[^0-9A-Za-z]+', ' ', file.stem)}]({base}/{quote(file.as_posix())}{RUNS_VIEW})"
        for file in shown[:_MOST_LINKS]
    )
    return f"{_LINKS} {' · '.join(links)}"
