"""Make notebooks/NAME.ipynb, with its pictures, from the plain script beside it.

Example: python scripts/make_notebooks.py transit laboratory
"""

import argparse
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="the notebooks to make (default: all)")
scripts = [FOLDER / f"{name}.py" for name in parser.parse_args().names]

for script in scripts or sorted(FOLDER.glob("*.py")):
    notebook = jupytext.read(script)
    del notebook.metadata["jupytext"]
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # random ones would change with every run
    nbformat.write(
        NotebookClient(notebook, record_timing=False).execute(), script.with_suffix(".ipynb")
    )
