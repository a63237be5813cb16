"""Where a web server listens."""

import socket
from ipaddress import ip_address

from feederflex_base.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(who: str, host: str, port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise InputError(f"{who}'s port has to be from 0 to 65535, not {port}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"{who} cannot listen on {host}, port {port}: {reason}. Choose another "
            "address or port; port 0 picks a free one."
        ) from None
    # asyncio does this only for its own sockets. Without it, a body waits 40 ms behind its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    """With the port, as it stands in a URL. No client opens "any address"."""
    address, port = listener.getsockname()[:2]
    parsed = ip_address(address)
    if parsed.version == 6:
        return f"[{'::1' if parsed.is_unspecified else address}]:{port}"
    return f"{LOOPBACK if parsed.is_unspecified else address}:{port}"
