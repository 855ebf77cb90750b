"""`sync` and `ui`: mirroring every sweep of a results root, in this process."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import click

from pipeline.console import say, warn
from pipeline.store.sweep import SweepFolder, sweeps_in
from pipeline.tracking.failures import MirrorError
from pipeline.tracking.follow import follow
from pipeline.tracking.mirror import CaughtUp, Mirror
from pipeline.tracking.mlflow_private import runs_link
from pipeline.tracking.server import HOST, check_port, serving
from pipeline.tracking.target import Server
from sim.errors import InputError

_PROGRESS_SECONDS = 10.0
_WORTH_A_LINE = 50  # runs


def sync(path: Path, tracking_uri: str | None) -> None:
    """Mirror once. One sweep's trouble does not hold up the others."""
    mirror, sweeps = _open(path, tracking_uri)
    mirror.prepare()
    _, causes = _catch_up(mirror, sweeps())
    if causes:
        raise MirrorError(mirror.with_remedy("; ".join(causes)))
    say(f"Up to date: {mirror.target}")


def show(path: Path, tracking_uri: str | None, port: int) -> None:
    """Print a link for each sweep and keep MLflow current, until Ctrl-C."""
    mirror, sweeps = _open(path, tracking_uri)
    target = mirror.target
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        server = None
        if isinstance(target, Server):
            address = target.address
        else:
            check_port(port)
            mirror.prepare()
            address = f"http://{HOST}:{port}"
            server = stack.enter_context(serving(target.uri, target.artifacts, port))
        outcomes, causes = _catch_up(mirror, sweeps())
        if server:
            server.wait_until_ready()
        elif not outcomes:
            raise MirrorError(mirror.with_remedy("; ".join(causes)))
        token = server.token if server else None
        printed: dict[str, str] = {}

        def announce(name: str, outcome: CaughtUp) -> None:
            """A sweep can be new, or get another number in a database that is built again."""
            if printed.get(name) != outcome.experiment_id:
                printed[name] = outcome.experiment_id
                click.echo(f"{name}: {runs_link(address, outcome.experiment_id, token)}")

        for name, outcome in outcomes.items():
            announce(name, outcome)
        if not outcomes:
            click.echo(f"MLflow: {address}/?token={token}")
        say("Keeping MLflow current. Ctrl-C stops.")

        def wait(seconds: float) -> bool:
            time.sleep(seconds)
            if server:
                server.check()
            return False

        def by_number() -> list[SweepFolder]:
            """In this order a new database gives the same numbers, so open links stay right."""
            known = sorted(printed, key=lambda name: printed[name].zfill(20))
            places = {name: place for place, name in enumerate(known)}
            return sorted(sweeps(), key=lambda each: places.get(each.path.name, len(places)))

        follow(mirror, by_number, wait, warn, announce)


def _open(path: Path, tracking_uri: str | None) -> tuple[Mirror, Callable[[], list[SweepFolder]]]:
    """The mirror of a root, or of the root that a sweep's folder is in, and what to mirror."""
    path = path.resolve()
    single = SweepFolder(path).plan_file.is_file()
    root = path.parent if single else path
    if not sweeps_in(root):
        raise InputError(f"{path} holds no sweep's results; `airsweep run` makes some")
    mirror = Mirror(root, tracking_uri, warn, _occasional_progress())
    return mirror, lambda: [SweepFolder(path)] if single else sweeps_in(root)


def _catch_up(mirror: Mirror, sweeps: list[SweepFolder]) -> tuple[dict[str, CaughtUp], list[str]]:
    outcomes, causes = {}, []
    for sweep in sweeps:
        name = sweep.path.name
        try:
            outcomes[name] = outcome = mirror.catch_up(sweep)
        except MirrorError as error:
            causes.append(str(error))
        else:
            say(f"{name}: {outcome.updated} of {outcome.runs} runs updated")
    return outcomes, list(dict.fromkeys(causes))


def _occasional_progress() -> Callable[[int], None]:
    printed = time.monotonic()

    def report(left: int) -> None:
        nonlocal printed
        if left >= _WORTH_A_LINE and time.monotonic() > printed + _PROGRESS_SECONDS:
            printed = time.monotonic()
            say(f"Mirroring: {left} runs to go")

    return report
