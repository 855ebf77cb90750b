"""Bringing one MLflow run up to date. Every step can be repeated, and the mark is set last."""

import json
import math
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag, ViewType
from mlflow.entities import Run as MlflowRun
from mlflow.exceptions import MlflowException

from pipeline.parameters import exact_text
from pipeline.store.sweep import Run
from pipeline.tracking.curves import Points, points_of, scores_of
from pipeline.tracking.entries import Entry, digest
from pipeline.tracking.uploads import Uploads
from sim.measures import CONVERSIONS

RUN_ID_TAG = "airsweep.run_id"
WITHOUT_FILES = "-"  # ends the stamp of a run that lacks some of its artifacts
_MARK_TAG = "airsweep.mirror"
_ERROR_TAG = "airsweep.error"
_STATUSES = {
    "pending": "SCHEDULED",
    "running": "RUNNING",
    "interrupted": "KILLED",
    "finished": "FINISHED",
    "pruned": "KILLED",
    "diverged": "FAILED",
    "failed": "FAILED",
}
# Within MLflow's limits on one request and one value.
_METRICS_PER_BATCH = 900
_PARAMS_PER_BATCH = 80
_LONGEST_VALUE = 5000


@dataclass(frozen=True)
class Mark:
    """How far an MLflow run has got, kept in one of its tags."""

    stamp: str = ""  # of the entry, and of the artifacts' generation
    round: int = -1  # the last one with metrics
    curves: str = ""  # a digest of the metrics up to that round
    files: str = ""  # a digest of the state whose files are its artifacts
    name: str = ""  # a digest of the name that we gave it
    data: str = ""  # a digest of the data's checksum

    @classmethod
    def of(cls, run: MlflowRun) -> "Mark":
        try:
            stored = json.loads(run.data.tags[_MARK_TAG])
            return cls(**{field.name: stored[field.name] for field in fields(cls)})
        except (KeyError, TypeError, ValueError):
            return cls()

    def __str__(self) -> str:
        return json.dumps(vars(self))


def pages_of_runs(
    client: MlflowClient, experiment_id: str, **search: Any
) -> Iterator[list[MlflowRun]]:
    token = None
    while True:
        page = client.search_runs([experiment_id], page_token=token, **search)
        yield page
        if not (token := page.token):
            return


def mark_stopped(client: MlflowClient, experiment_id: str, run_ids: Collection[str]) -> None:
    """Only the state, which is all that there may be time for."""
    pages = pages_of_runs(client, experiment_id, filter_string="attributes.status = 'RUNNING'")
    # All are listed first, since each change would shift the later pages.
    running = [run for page in pages for run in page if run.data.tags.get(RUN_ID_TAG) in run_ids]
    for run in running:
        client.set_terminated(run.info.run_id, _STATUSES["interrupted"], run.info.end_time)


def find_run(client: MlflowClient, experiment_id: str, mlflow_id: str | None) -> MlflowRun | None:
    try:
        return client.get_run(mlflow_id) if mlflow_id else None
    except MlflowException as error:
        if error.error_code == "RESOURCE_DOES_NOT_EXIST":
            return None
        # A server with logins answers so for a run that was purged, too.
        if error.error_code == "PERMISSION_DENIED" and not client.search_runs(
            [experiment_id], f"attributes.run_id = '{mlflow_id}'", ViewType.ALL
        ):
            return None
        raise


@dataclass(frozen=True)
class RunMirror:
    client: MlflowClient
    experiment_id: str
    generation: str
    uploads: Uploads

    def write(self, entry: Entry, run: Run, mlflow_id: str | None) -> tuple[str, str]:
        """Update the MLflow run of that id, or make one. Returns its id and its mark's stamp."""
        points = points_of(run)
        found = find_run(self.client, self.experiment_id, mlflow_id)
        files = digest(self.generation, run.state.status == "running" or run.state.updated)
        stamp = self.generation + entry.stamp
        if found and _stays_deleted(found, run, points, files):
            return found.info.run_id, stamp
        mirrored = self._open(entry, run, points, found)
        mlflow_id, mark = mirrored.info.run_id, Mark.of(mirrored)
        tags = _tags(entry, run) | {"airsweep.evaluated": str(max(points, default=0))}
        self._log(mirrored, run, tags, _new_metrics(mirrored, run, points, mark.round))
        self._set_state(mirrored, entry)
        if files != mark.files and not self._upload(mirrored, run):
            files, stamp = "", stamp + WITHOUT_FILES
        last = max([mark.round, *points])
        curves = _history(run, points, last) if last > mark.round else mark.curves
        data = _data_of(run) or mark.data
        mark = Mark(stamp, last, curves, files, digest(entry.name), data)
        self.client.set_tag(mlflow_id, _MARK_TAG, str(mark))
        return mlflow_id, stamp

    def _open(self, entry: Entry, run: Run, points: Points, found: MlflowRun | None) -> MlflowRun:
        if found is None:
            return self._create(entry, run, {})
        deleted = found.info.lifecycle_stage == "deleted"
        if _contradicts(run, points, Mark.of(found)):
            # MLflow cannot take a point back, so a new run inherits the user's tags, note and name.
            if not deleted:
                self.client.delete_run(found.info.run_id)
            tags = {key: value for key, value in found.data.tags.items() if not _is_ours(key)}
            return self._create(entry, run, tags, _users_name(found))
        if deleted:
            self.client.restore_run(found.info.run_id)
        return found

    def _create(
        self, entry: Entry, run: Run, inherited: dict[str, str], name: str | None = None
    ) -> MlflowRun:
        started = (run.state.updated or time.time()) - run.state.seconds
        mark = Mark(name=digest(entry.name))
        tags = {**inherited, **_tags(entry, run), _MARK_TAG: str(mark)}
        return self.client.create_run(
            self.experiment_id, int(1000 * started), tags, name or entry.name
        )

    def _log(
        self, mirrored: MlflowRun, run: Run, tags: dict[str, str], metrics: list[Metric]
    ) -> None:
        """Send what `mirrored` lacks."""
        data = mirrored.data
        params = [
            Param(key, exact_text(value)[:_LONGEST_VALUE])
            for key, value in run.parameters.items()
            if value is not None and key != "rounds" and key not in data.params
        ]
        changed = [RunTag(key, value) for key, value in tags.items() if data.tags.get(key) != value]
        while metrics or params or changed:
            self.client.log_batch(
                mirrored.info.run_id,
                metrics[:_METRICS_PER_BATCH],
                params[:_PARAMS_PER_BATCH],
                changed,
            )
            metrics, params, changed = metrics[_METRICS_PER_BATCH:], params[_PARAMS_PER_BATCH:], []
        if _ERROR_TAG in data.tags and _ERROR_TAG not in tags:
            self.client.delete_tag(mirrored.info.run_id, _ERROR_TAG)

    def _upload(self, mirrored: MlflowRun, run: Run) -> bool:
        folder = run.folder
        files = [folder.config_file, folder.provenance_file]
        if run.state.status != "running":
            files += [folder.metrics_file, folder.model_file]
        return self.uploads.send(self.client, mirrored, dict.fromkeys(files))

    def _set_state(self, mirrored: MlflowRun, entry: Entry) -> None:
        info = mirrored.info
        if info.run_name != entry.name and not _users_name(mirrored):
            self.client.update_run(info.run_id, name=entry.name)
        status = _STATUSES[entry.state.status]
        # So that MLflow's duration is the time spent simulating, without the pauses.
        ended = info.start_time + int(1000 * entry.state.seconds)
        if (info.status, info.end_time) != (status, ended):
            self.client.set_terminated(info.run_id, status, ended)


def _stays_deleted(mirrored: MlflowRun, run: Run, points: Points, files: str) -> bool:
    """Only new results bring back a run that the user deleted. A new name does not."""
    mark = Mark.of(mirrored)
    deleted = mirrored.info.lifecycle_stage == "deleted"
    return deleted and files == mark.files and not _contradicts(run, points, mark)


def _users_name(mirrored: MlflowRun) -> str | None:
    """The run's name, unless it is the one that we gave it."""
    name = mirrored.info.run_name
    return name if digest(name) != Mark.of(mirrored).name else None


def _is_ours(tag: str) -> bool:
    return tag.startswith("airsweep.") or tag == "mlflow.runName"


def _tags(entry: Entry, run: Run) -> dict[str, str]:
    tags = {
        RUN_ID_TAG: run.run_id,
        "airsweep.status": run.state.status,
        "airsweep.rounds": str(run.parameters["rounds"]),
        "airsweep.in_sweep": exact_text(entry.planned),
        "mlflow.source.name": "airsweep",
    }
    if entry.role:
        tags["airsweep.role"] = entry.role
    if run.state.error:
        tags[_ERROR_TAG] = run.state.error[-_LONGEST_VALUE:]
    for attempt in run.folder.provenance()[-1:]:
        known = (key for key in ("engine", "host", "commit") if attempt.get(key))
        tags |= {f"airsweep.{key}": str(attempt[key]) for key in known}
    return tags


def _data_of(run: Run) -> str:
    return digest(run.state.data_checksum) if run.state.data_checksum else ""


def _history(run: Run, points: Points, last: int) -> str:
    """A digest of the scheduled evaluations up to round `last`. Others depend on `rounds`.

    It leaves out the totals in physical units, which runs that were mirrored earlier lack.
    """
    every = run.parameters["eval_every"]
    scheduled = (point for at, point in points.items() if at <= last and at % every == 0)
    return digest([{k: x for k, x in point.items() if k not in CONVERSIONS} for point in scheduled])


def _contradicts(run: Run, points: Points, mark: Mark) -> bool:
    """Whether MLflow has rounds that the sweep no longer wants, or that now came out otherwise."""
    if run.state.status in ("finished", "pruned") and mark.round > max(points, default=mark.round):
        return True
    if mark.data and _data_of(run) not in ("", mark.data):
        return True
    last_scheduled = mark.round - mark.round % run.parameters["eval_every"]
    return last_scheduled in points and _history(run, points, mark.round) != mark.curves


def _new_metrics(mirrored: MlflowRun, run: Run, points: Points, after: int) -> list[Metric]:
    # MLflow drops a point that it already has only if the time is the same too.
    start = mirrored.info.start_time
    never_sent = CONVERSIONS.keys() - mirrored.data.metrics.keys()
    metrics = [
        Metric(name, value, start + at, at)
        for at, point in points.items()
        for name, value in point.items()
        if at > after or name in never_sent
    ]
    now = int(1000 * time.time())
    for name, score in scores_of(run, points).items():
        if str(score) != str(mirrored.data.metrics.get(name, math.nan)):
            metrics.append(Metric(name, score, now, 0))
    return metrics
