"""Which user is at the other end of a loopback connection. Only Linux tells."""

import contextlib
import socket
import sys
from pathlib import Path

Endpoint = tuple[str, int]  # an IP address and a port

_TABLES = Path("/proc/net")
_READINGS = 3  # the kernel can skip a row while other sockets come and go


def user_of(client: Endpoint, server: Endpoint) -> int | None:
    """The id of the user who holds the client's socket, or None if that cannot be found."""
    if ":" in client[0]:
        searches = [("tcp6", socket.AF_INET6, "")]
    else:  # an IPv6 socket can connect to an IPv4 address too, as Java's do
        searches = [("tcp", socket.AF_INET, ""), ("tcp6", socket.AF_INET6, "::ffff:")]
    for table, family, prefix in searches * _READINGS:
        with contextlib.suppress(OSError), (_TABLES / table).open() as rows:
            ends = [_as_listed(family, prefix + host, port) for host, port in (client, server)]
            for row in map(str.split, rows):
                # A socket that was closed has no inode, and may be listed as root's.
                if row[1:3] == ends and row[9] != "0":
                    return int(row[7])
    return None


def _as_listed(family: int, host: str, port: int) -> str:
    packed = socket.inet_pton(family, host)
    words = (int.from_bytes(packed[at : at + 4], sys.byteorder) for at in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"
