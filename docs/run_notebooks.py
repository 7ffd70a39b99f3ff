"""Executes the example notebooks: in full, saving their outputs, or quickly, as a check."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main() -> None:
    """Execute each notebook, and fail on the first error."""
    folder = Path(__file__).parent
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; save nothing")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(folder.glob("*.ipynb")))
    arguments = parser.parse_args()
    os.environ["PAC_QUICK"] = "1" if arguments.quick else ""
    for path in arguments.notebooks:
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": str(folder)}}
        NotebookClient(notebook, timeout=1800, resources=resources, record_timing=False).execute()
        if not arguments.quick:
            nbformat.write(notebook, path)
        print(f"{path.name}: executed", flush=True)


if __name__ == "__main__":
    main()
