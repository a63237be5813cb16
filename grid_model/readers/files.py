"""Tell a network file's format."""

from pathlib import Path

from feederflex.text import read_json
from grid_model.readers.branch_table import read_branch_table
from grid_model.readers.pandapower_json import read_pandapower_json
from grid_model.readers.reading import Reading


def read_file(path: Path, vn_kv: float | None) -> Reading:
    if path.suffix == ".json":
        return read_pandapower_json(read_json(path), path)
    return read_branch_table(path, vn_kv)
