"""A setting for connections that never leave this machine."""

import socket
from contextlib import suppress


def stop_pacing(connection: socket.socket) -> None:
    """Turn off the pacing of BBR. On loopback it only makes each byte take more CPU time."""
    with suppress(AttributeError, OSError):  # only Linux lets a socket choose
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
