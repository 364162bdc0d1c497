"""Run the notebooks and store their outputs: python docs/tools/notebooks.py [NOTEBOOK ...]

The outputs are kept small, so that they can live in git and show on a git host.
"""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from small_png import small_png

FOLDER = Path(__file__).parents[2] / "notebooks"
# A cell with this tag shows something that needs a running kernel, such as the dashboard.
LIVE = "live"


def rebuild(path):
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        if LIVE in cell.metadata.get("tags", ()):
            cell.outputs = []
        for output in cell.get("outputs", ()):
            if picture := output.get("data", {}).get("image/png"):
                small = small_png(io.BytesIO(base64.b64decode(picture)))
                output.data["image/png"] = base64.b64encode(small).decode()
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        rebuild(path)
