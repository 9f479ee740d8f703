"""Make each notebooks/NAME.ipynb, with its pictures, from the plain script beside it."""

from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

for script in sorted((Path(__file__).parent.parent / "notebooks").glob("*.py")):
    notebook = jupytext.read(script)
    del notebook.metadata["jupytext"]
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # random ones would change with every run
    nbformat.write(
        NotebookClient(notebook, record_timing=False).execute(), script.with_suffix(".ipynb")
    )
