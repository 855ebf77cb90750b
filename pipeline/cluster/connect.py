"""Which Ray a sweep runs on, and what its nodes offer."""

import contextlib
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from pipeline.cluster import allocation, environment, ray_private
from pipeline.cluster.across import ray_across
from pipeline.cluster.local import local_ray
from pipeline.console import say, warn
from pipeline.errors import PipelineError
from pipeline.host.limits import runs_per_gpu, usable_cpus, usable_memory
from pipeline.host.ulimits import make_room
from sim.errors import InputError
from sim.planning.prepare import Setup

_SMALLEST_STORE = 80 * 2**20
# Ray starts a worker for each CPU, so ours is given no more CPUs than runs, and its cores as this.
_CORES = "airsweep_cores"


@dataclass(frozen=True)
class Node:
    id: str
    cpus: int
    cores: int  # that runs may use as threads
    gpus: float
    memory: float

    def slots(self, gpus_per_run: float) -> int:
        """Runs at once, memory aside."""
        if not gpus_per_run:
            return self.cpus
        return min(self.cpus, int(self.gpus) * runs_per_gpu(gpus_per_run))

    def fits(self, setup: Setup, gpus_per_run: float) -> bool:
        return self.slots(gpus_per_run) > 0 and setup.memory_bytes <= self.memory


def live_nodes() -> list[Node]:
    import ray

    offers = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
    return [
        Node(
            id=name,
            cpus=int(offer.get("CPU", 0)),
            cores=int(offer.get(_CORES, offer.get("CPU", 0))),
            gpus=offer.get("GPU", 0),
            memory=offer.get("memory", 0),
        )
        for name, offer in offers.items()
    ]


def connect(
    setups: Sequence[Setup],
    data_bytes: int,
    lock_file: Path,
    address: str | None,
    workers: int | None,
    gpus: bool,
) -> contextlib.AbstractContextManager[object]:
    """The cluster that the user named, or else a private one in our Slurm job or on this host."""
    if address:
        return _existing_ray(address)
    store = _SMALLEST_STORE + int(1.1 * data_bytes)
    if job := allocation.current():
        trains = any(setup.dataset for setup in setups)
        if job.has_gpus and not (gpus and trains):
            why = "train on the CPU: add --gpus-per-run 1, or" if trains else "train no model:"
            say(f"note: the job holds GPUs, but its runs {why} ask Slurm for none")
        files = {file for setup in setups for file in setup.own_files()}
        return ray_across(job, store, [lock_file, *sorted(files)])
    usable = usable_cpus()
    cores = workers or usable
    if cores > usable:
        warn(f"--workers {cores} is more than the {usable} cores that can be used here")
    memory = environment.memory_for_runs(usable_memory(), store)
    _check_memory(setups, memory)
    make_room(min(cores, len(setups)), "--workers")
    return local_ray(
        show_output=any(setup.has_own_code for setup in setups),
        num_cpus=min(cores, len(setups)),
        num_gpus=None if gpus else 0,
        resources=environment.NO_TPU | {_CORES: cores},
        object_store_memory=store,
        memory=memory,
    )


def check_room(setups: Sequence[Setup], nodes: Sequence[Node], gpus_per_run: float) -> None:
    """Refuse runs that Ray would keep waiting for ever."""
    usable = [node for node in nodes if node.slots(gpus_per_run)]
    if usable:
        _check_memory(setups, max(node.memory for node in usable))
    elif gpus_per_run:
        most = max((node.gpus for node in nodes), default=0)
        raise InputError(
            f"--gpus-per-run {gpus_per_run:g}: no node has more than {most:g} GPUs. Ask for less, "
            "or leave the option out to train on the CPU"
        )
    else:
        raise InputError(
            "no node of the Ray cluster has a CPU to offer: start a node with CPUs, or leave out "
            "--address"
        )


def _check_memory(setups: Sequence[Setup], memory: float) -> None:
    if too_large := [setup for setup in setups if setup.memory_bytes > memory]:
        largest = max(too_large, key=lambda setup: setup.memory_bytes)
        raise InputError(
            f"{len(too_large)} of the runs cannot fit: run {largest.run_id} needs about "
            f"{largest.memory_bytes / 1e9:.2f} GB of memory, and no node has more than "
            f"{memory / 1e9:.2f} GB for runs. Ask for more memory, or use fewer clients or a "
            "smaller model"
        )


@contextlib.contextmanager
def _existing_ray(address: str) -> Iterator[None]:
    if address != "auto":
        _check_address(address)
    environment.prepare_for_ray()
    import ray

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(ray_private.joined(address, show_output=True))
        except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise PipelineError(f"cannot join the Ray cluster at {address}: {error}") from error
        yield


def _check_address(address: str) -> None:
    """Ray would try a wrong address for minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(
            f"--address {address!r}: must be the head's HOST:PORT or auto, given on one of the "
            "cluster's nodes"
        )
    try:
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"--address {address}: no Ray answers there ({error}). Check the address, or leave it "
            "out to start a private Ray"
        ) from error
