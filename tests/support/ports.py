"""Loopback ports that stay free while a server starts, and between its stop and its next start.

A port that the system hands out may go to any client's connection as soon as it is closed. These
lie below that range, and each process takes whole blocks of them, so no two tests share one.
"""

import atexit
import socket

_FIRST, _END, _BLOCK = 20_000, 32_700, 100
_claims = []


def _bound(kind, port):
    candidate = socket.socket(socket.AF_INET, kind)
    try:
        candidate.bind(("127.0.0.1", port))
    except OSError:
        candidate.close()
        return None
    return candidate


def _free_ports():
    for first in range(_FIRST, _END, _BLOCK):
        # A block is claimed by its first port in UDP, until the process ends.
        if claim := _bound(socket.SOCK_DGRAM, first):
            _claims.append(claim)
            for port in range(first, first + _BLOCK):
                if probe := _bound(socket.SOCK_STREAM, port):
                    probe.close()
                    yield port


_ports = _free_ports()


def free_port():
    return next(_ports)


@atexit.register
def _give_back():
    for claim in _claims:
        claim.close()
