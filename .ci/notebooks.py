"""Executes every notebook in an empty folder. With an argument, saves their pictures there."""

import base64
import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat


def execute(path: Path, pictures: Path | None) -> None:
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        raise SystemExit(f"{path.name} holds outputs: clear them before committing")
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    images = [out.data["image/png"] for out in outputs if "image/png" in out.get("data", {})]
    if not images:
        raise SystemExit(f"{path.name} drew no picture")
    print(f"{path.name}: {len(images)} pictures in {time.perf_counter() - began:.0f} s")
    if pictures:
        for number, image in enumerate(images):
            (pictures / f"{path.stem}_{number}.png").write_bytes(base64.b64decode(image))


if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        execute(path, Path(sys.argv[1]) if sys.argv[1:] else None)
