"""Run notebooks again and save them in place: ``python notebooks/execute.py [NOTEBOOK ...]``."""

import os
import sys
from pathlib import Path

import nbclient
import nbformat


def execute(path: Path) -> None:
    """Run one notebook in its own folder, and save it only if every cell succeeds."""
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook, kernel_name="python3", timeout=600, record_timing=False, coalesce_streams=True
    )
    # Any other backend would keep the figures out of the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client.execute(cwd=str(path.parent), env=environment)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for each in [*map(Path, sys.argv[1:])] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(f"Running {each.name}", flush=True)
        execute(each)
