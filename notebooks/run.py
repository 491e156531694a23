"""Run the notebooks, or those named, and store their output: ``make notebooks``."""

import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat

from bayesdemand.files import write_text

for path in list(map(Path, sys.argv[1:])) or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900, kernel_name="python3", record_timing=False)
    write_text(path, nbformat.writes(notebook) + "\n")
    print(f"{path.name}: {time.perf_counter() - started:.0f} s")
