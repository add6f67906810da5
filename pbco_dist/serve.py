"""Serve a learner that `open_learner` made, as JSON over HTTP. The page /docs describes each route."""

import argparse
import ipaddress
import os
import socket
from pathlib import Path

from pbco_dist.cli.command import exit_with
from pbco_dist.core.errors import InputError

_TOKEN, _SHORTEST_TOKEN = "PBCO_DIST_TOKEN", 16


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.serve", description=__doc__)
    parser.add_argument("file", metavar="FILE", type=Path)
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free one")
    parser.add_argument("--host", default="127.0.0.1", help=f"any but loopback needs a token, in {_TOKEN} or a file")
    parser.add_argument("--token-file", type=Path, metavar="FILE", help="each request must then bear its token")
    return parser.parse_args()


def _token(file: Path | None) -> str | None:
    try:
        token = file.read_text("utf-8-sig").strip() if file else os.environ.get(_TOKEN) or None
    except (OSError, UnicodeError) as error:
        raise InputError(f"--token-file {file} cannot be read: {error}.") from None
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.split() == [token]):
        raise InputError(f"The token should have {_SHORTEST_TOKEN} or more ASCII characters, and no spaces.")
    return token


def _listening(host: str, port: int, token: str | None) -> socket.socket:
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        raise InputError(f"--host {host}: should be an IP address, such as 127.0.0.1 or 0.0.0.0.") from None
    if not (address.is_loopback or token):
        raise InputError(f"--host {host} lets other machines in, so it needs a token: set {_TOKEN}, or --token-file.")
    try:
        found = socket.create_server(
            (str(address), port), family=socket.AF_INET6 if address.version == 6 else socket.AF_INET
        )
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}, port {port}: {error}. Pass another --port.") from None
    found.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return found


def _main() -> int:
    given = _arguments()
    listener = _listening(given.host, given.port, token := _token(given.token_file))

    from pbco_dist.cli.server.app import serve
    from pbco_dist.serving.opening import open_learner

    with listener, open_learner(given.file) as learner:
        host, port = listener.getsockname()[:2]
        print(f"Serving {given.file} at http://{f'[{host}]' if ':' in host else host}:{port}/", flush=True)
        serve(learner, given.file.name, listener, token)
    return 0


if __name__ == "__main__":
    exit_with(_main)
