"""Every private part of Ray that we use. Ray is imported late, once its variables are set."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.errors import PipelineError
from sim.errors import InputError
from sim.libraries import Library

ADDRESS_FILE = "ray_current_cluster"  # in a node's folder, once it has joined

_RAY = Library("Ray", "2.61")
_LISTENS_WIDELY = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"


def variables(loopback: bool) -> dict[str, str]:
    """Only the first is checked. A Ray that ignores the others is slower or more wary."""
    return {
        _LISTENS_WIDELY: "0" if loopback else "1",
        "RAY_worker_register_timeout_seconds": "300",  # imports are slow on a shared file system
        "RAY_enable_metrics_collection": "0",
        "RAY_task_events_report_interval_ms": "0",  # only the dashboard reads them
        # Ray judges memory by the whole machine, and would kill our runs for a neighbour's use.
        "RAY_memory_monitor_refresh_ms": "0",
    }


def check_guards() -> Any:
    """Ray's Node class, if it can be kept from reaching out and from being reached.

    Its API server asks three clouds' metadata addresses where it is, even with the dashboard and
    the usage statistics off, and no option leaves it out.
    """
    try:
        node = _RAY.part("ray._private.node.Node", "start_api_server", "start_head_processes")
        if "start_api_server" not in node.start_head_processes.__code__.co_names:
            raise _RAY.lacks("a head that starts its API server through Node.start_api_server")
        if _RAY.part("ray._private.ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR") != _LISTENS_WIDELY:
            raise _RAY.lacks(_LISTENS_WIDELY)
    except InputError as error:
        cause = "it could not be kept private, with its API server off"
        raise PipelineError(f"Ray is not started, since {cause}: {error}") from error
    return node


def start_local(folder: str, show_output: bool, memory: int, **resources: Any) -> None:
    """Start a head in this process. `resources` are arguments of `ray.init`."""
    _leave_out_extras(show_output)
    resources |= {"include_dashboard": False, "log_to_driver": False}
    _init("local", _temp_dir=folder, _memory=memory, **resources)


def start_node(folder: Path, options: list[str]) -> None:
    """`ray start` in this process, which is the only way for it to have our patches."""
    scripts = _RAY.part("ray.scripts.scripts", "start", "get_ray_client_dependency_error")
    if Path(_RAY.part("ray._common.utils.get_ray_address_file")(str(folder))).name != ADDRESS_FILE:
        raise _RAY.lacks(ADDRESS_FILE)
    _leave_out_extras(show_output=True)
    # Where Ray Client's packages are installed, its server would take port 10001.
    scripts.get_ray_client_dependency_error = ImportError
    scripts.start.main(options)


@contextlib.contextmanager
def joined(address: str, show_output: bool, node: tuple[str, Path] | None = None) -> Iterator[None]:
    """This process as a driver. `node` is the IP address and the folder of the one beside it."""
    import ray

    beside = {"_node_ip_address": node[0], "_temp_dir": str(node[1])} if node else {}
    try:
        # Ray puts the driver's folder first on its workers' path, where a sim.py would hide ours.
        with contextlib.chdir("/"):
            _init(address, logging_level=logging.ERROR, log_to_driver=show_output, **beside)
        yield
    finally:
        ray.shutdown()


def _leave_out_extras(show_output: bool) -> None:
    """The autoscaler only costs time, and so does the log monitor if nothing is to be shown."""
    node = check_guards()
    unwanted = {"start_api_server", "start_monitor", *["start_log_monitor"] * (not show_output)}
    for name in unwanted.intersection(dir(node)):
        setattr(node, name, lambda *_, **__: None)


def _init(address: str, **arguments: Any) -> None:
    import ray

    try:
        ray.init(address, **arguments)
    except RuntimeError as error:
        if unknown := str(error).partition("Unknown keyword argument(s): ")[2]:
            raise _RAY.lacks(f"ray.init's {unknown}") from error
        raise
