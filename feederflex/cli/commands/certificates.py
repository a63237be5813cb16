"""`feederflex certificates`"""

import argparse
import csv
import io
import json
import os
import shlex
from importlib.util import find_spec
from pathlib import Path

from feederflex.cli.commands.csip import PORT
from feederflex.cli.flags.grid import names
from feederflex_base import InputError
from feederflex_base.sockets import LOOPBACK


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a new or empty folder for the files")
    add("--network", help="the feeder, whose DER buses get a site each")
    add(
        "--der",
        metavar="B,B",
        help="the sites' buses; with --network also `loads`, `leaves` or a table",
    )
    add(
        "--host",
        action="extend",
        type=names,
        metavar="NAME,NAME",
        help="the server's names and addresses, beside loopback's",
    )


def execute(args: argparse.Namespace) -> int:
    if find_spec("cryptography") is None:
        raise InputError("this needs cryptography. Install it: pip install 'feederflex[csip]'")
    from dso.csip.certificates import Authority

    folder = args.folder.expanduser()
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and no key is written over. Name a new folder.")
    buses, authority = _buses(args), Authority()
    sites = {f"site-{n + 1}": authority.client(f"site-{n + 1}") for n in range(len(buses))}
    server = authority.server(["localhost", LOOPBACK, "::1", *(args.host or ())])

    table = io.StringIO()
    lfdis = [site.lfdi for site in sites.values()]
    csv.writer(table).writerows([("bus", "lfdi"), *zip(buses, lfdis, strict=True)])
    files = {"ca.pem": authority.certificate, "sites.csv": table.getvalue().encode()}
    for name, identity in {"server": server, **sites}.items():
        files |= {f"{name}.pem": identity.certificate, f"{name}.key": identity.key}
    files["site-1.yaml"] = _client_settings(folder.absolute(), lfdis[0]).encode()
    _write(folder, files)

    def at(name: str) -> str:
        return shlex.quote(str(folder / name))

    print(
        f"Wrote a test authority, and certificates for a server and {len(sites)} sites, to "
        f"{folder}. Serve them:\n\n"
        f"  feederflex csip --network {shlex.quote(args.network or 'NETWORK')} "
        f"--sites {at('sites.csv')} --cert-file {at('server.pem')} --key-file {at('server.key')} "
        f"--client-ca-file {at('ca.pem')}\n\n"
        f"Then fetch the limits of the first site, at bus {buses[0]}:\n\n"
        f"  curl --cacert {at('ca.pem')} --cert {at('site-1.pem')} --key {at('site-1.key')} "
        f"'https://{LOOPBACK}:{PORT}/edev/{lfdis[0]}/derp/1/derc?l=5'"
    )
    return 0


def _buses(args: argparse.Namespace) -> list[str]:
    if args.network:
        from grid_model.der_selection import select_ders
        from grid_model.network import load_network

        return [der.bus for der in select_ders(load_network(args.network), args.der)]
    if args.der in ("loads", "leaves") or not (buses := names(args.der or "")):
        raise InputError("name the feeder with --network, or the sites' buses with --der B,B.")
    return buses


def _client_settings(folder: Path, lfdi: str) -> str:
    """For py20305, with a device that only logs what it is told. JSON is YAML too."""
    paths = {"client_cert": "site-1.pem", "client_key": "site-1.key", "ca_cert": "ca.pem"}
    settings = {
        "server": {"url": f"https://{LOOPBACK}:{PORT}"},
        "tls": {key: str(folder / name) for key, name in paths.items()},
        "devices": [{"type": "print_demo", "lfdi": lfdi}],
        "discovery": {"enabled": False},
        "advertise": {"transport": "off"},
        "history": {"enabled": False},
    }
    return json.dumps(settings, indent=2) + "\n"


def _write(folder: Path, files: dict[str, bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
            mode = 0o600 if name.endswith(".key") else 0o644
            with os.fdopen(os.open(folder / name, flags, mode), "wb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Name another folder."
        ) from None
