"""Which of this host's addresses the job's other nodes can reach."""

import re
import socket

from pipeline.host.slurm_client import SlurmError, ThisJob, call


def address_towards(host: str) -> str:
    """Our address on the route to `host`. Connecting a datagram socket sends nothing."""
    family, kind, _, _, peer = socket.getaddrinfo(host.strip("[]"), 9, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(peer)
        return str(probe.getsockname()[0])


def head_address(nodes: list[str]) -> str:
    """An address of this host for all of `nodes`, which may include this host itself."""
    found = None
    for node in nodes[:2]:
        try:
            found = address_towards(_host_of(node))
        except OSError as error:
            raise SlurmError(
                f"there is no route from here to the node {node}: {error}. The nodes of a job "
                "must be able to reach each other"
            ) from error
        if not found.startswith(("127.", "::1")):
            break
    return found or "127.0.0.1"


def _host_of(node: str) -> str:
    """A node's name in Slurm need not be a host name."""
    shown = call("scontrol", "show", "node", node, cluster=ThisJob().cluster)
    match = re.search(r"\bNodeAddr=(\S+)", shown)
    return match[1] if match else node
