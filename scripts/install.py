"""Installs feederflex into a virtual environment, with the versions that CI tests.

The Makefile calls this, and it works without make too. It has to run on old Pythons, to turn
them away.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OWN_VENV = ROOT / ".venv"
PROGRAMS = "Scripts" if os.name == "nt" else "bin"
PYTHONS = "3.11", "3.12", "3.13", "3.14"
"""Those for which every library in constraints.txt has a wheel."""


def is_supported(python):
    code = f"import sys; sys.exit('%d.%d' % sys.version_info[:2] not in {PYTHONS})"
    try:
        return subprocess.call([str(python), "-c", code], stderr=subprocess.DEVNULL) == 0
    except OSError:
        return False


def create(venv):
    if not is_supported(sys.executable):
        sys.exit(
            f"feederflex needs Python {PYTHONS[0]} to {PYTHONS[-1]}, and {sys.executable} is "
            f"{platform.python_version()}. Install one of those and name it, as in "
            f"`make demo PYTHON=python{PYTHONS[-1]}`, or start {sys.argv[0]} with it."
        )
    if venv.exists() and any(venv.iterdir()):
        if venv != OWN_VENV:
            sys.exit(f"{venv} holds no Python that feederflex runs on. Name another folder.")
        print(f"{venv} holds no Python that feederflex runs on, so it is made afresh.", flush=True)
    if subprocess.call([sys.executable, "-m", "venv", "--clear", str(venv)]):
        shutil.rmtree(venv, ignore_errors=True)  # half of one would pass for a whole next time
        sys.exit(f"cannot make {venv}. On Debian and Ubuntu, install the package python3-venv.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--venv", type=Path, default=OWN_VENV, help="default: .venv")
    parser.add_argument("--dev", action="store_true", help="add every extra, and the test tools")
    args = parser.parse_args()
    venv = args.venv.absolute()
    python = venv / PROGRAMS / "python"
    if not is_supported(python):
        create(venv)
    print(f"Installing feederflex into {venv}. The first time takes a few minutes.", flush=True)
    pip = [str(python), "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt"]
    if subprocess.call([*pip, "--editable", ".[all,dev]" if args.dev else "."], cwd=ROOT):
        sys.exit("pip could not install feederflex, for the reason above.")
    # pip does this unless the install is editable. Python may be told not to keep its own.
    if packages := [str(path.parent) for path in ROOT.glob("*/__init__.py")]:
        subprocess.call([str(python), "-m", "compileall", "-qq", *packages])
    # These tell make that nothing is left to install.
    for stamp in [".runtime", ".dev"] if args.dev else [".runtime"]:
        (venv / stamp).touch()
    print(f"The command is {venv / PROGRAMS / 'feederflex'}")


if __name__ == "__main__":
    main()
