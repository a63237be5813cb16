"""The one step of compose.yaml that runs as root: it hands out the volumes, and then exits."""

import os
import sys
from pathlib import Path

from broker import accounts

ACCOUNTS = Path("/accounts")
RESULTS = Path("/results")
CHECKOUT_FILE = Path("/checkout/compose.yaml")
FEEDERFLEX_ID = 10001
MOSQUITTO_ID = 1883


def main(arguments: list[str]) -> int:
    code = accounts.main([str(ACCOUNTS), *arguments])
    if code == 0:
        _give(ACCOUNTS / "broker", MOSQUITTO_ID)
        for client in (ACCOUNTS / "clients").iterdir():
            _give(client, MOSQUITTO_ID if client.name == "health" else FEEDERFLEX_ID)
        _share_results(CHECKOUT_FILE.stat())
    return code


def _give(folder: Path, owner: int) -> None:
    for path in folder, *folder.iterdir():
        os.chown(path, owner, owner, follow_symlinks=False)


def _share_results(checkout: os.stat_result) -> None:
    """Let the grid simulator write results/compose, and the checkout's owner delete them."""
    runs = RESULTS / "compose"
    runs.mkdir(exist_ok=True)
    try:
        # Docker makes a missing folder as root, which would lock out a later `feederflex run`.
        if RESULTS.stat().st_uid == 0 and list(RESULTS.iterdir()) == [runs]:
            os.chown(RESULTS, checkout.st_uid, checkout.st_gid)
        os.chown(runs, FEEDERFLEX_ID, checkout.st_gid)
        # What is made in a set-group-ID folder belongs to that folder's group.
        runs.chmod(0o2775)
    except OSError as error:
        # Folders shared with a virtual machine may have no owners, and be writable anyway.
        print(f"warning: cannot set the owner of ./results/compose: {error}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
