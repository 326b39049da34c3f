"""Executes the notebooks, each in an empty folder, and with --write stores their outputs.

    python .ci/notebooks.py [--write] [--pictures FOLDER] [NUMBER ...]

Each notebook's first code cell is first_cell.py, with its own list of `needed` packages. A cell
tagged "own-device" is executed, but its output is not stored.
"""

import argparse
import base64
import io
import re
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

HERE = Path(__file__).parent
MAX_BYTES = 300_000
_NEEDED = re.compile(r"^needed = \[.*?\]", re.MULTILINE | re.DOTALL)


def first_cell(old: str) -> str:
    needed = _NEEDED.search(old)[0].replace('"jbarons", ', "")
    return _NEEDED.sub(needed, (HERE / "first_cell.py").read_text("utf-8")).strip()


def shrink(picture: str) -> str:
    """A plot needs few colours, and with a palette it takes a third of the space."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    image.convert("RGB").quantize(255, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def execute(path: Path, write: bool, folder: Path | None) -> None:
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    cells[0].source, began = first_cell(cells[0].source), time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        nbclient.execute(
            notebook, cwd=empty, timeout=900, record_timing=False, coalesce_streams=True
        )
    pictures = []
    for cell in cells:
        stored = cell is not cells[0] and "own-device" not in cell.metadata.get("tags", ())
        # Standard error has progress bars, and warnings with this machine's paths.
        cell.outputs = [out for out in cell.outputs if stored and out.get("name") != "stderr"]
        for data in (out.data for out in cell.outputs if "image/png" in out.get("data", {})):
            data["image/png"] = shrink(data["image/png"])
            pictures.append(base64.b64decode(data["image/png"]))
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    notebook.metadata["language_info"] = {"name": "python"}
    content = (nbformat.writes(nbformat.from_dict(notebook)) + "\n").encode()
    seconds = time.perf_counter() - began
    print(f"{path.name}: {len(pictures)} pictures, {len(content) // 1000} KB, {seconds:.0f} s")
    if not pictures or len(content) > MAX_BYTES:
        raise SystemExit(f"{path.name} must draw a picture, and stay under {MAX_BYTES} bytes")
    if write:
        path.write_bytes(content)
    for number, picture in enumerate(pictures if folder else ()):
        (folder / f"{path.stem}_{number}.png").write_bytes(picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("numbers", nargs="*", help="the notebooks to execute (default: all)")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    parser.add_argument("--pictures", type=Path, help="also save the pictures in this folder")
    args = parser.parse_args()
    for path in sorted((HERE.parent / "notebooks").glob("*.ipynb")):
        if not args.numbers or path.name.partition("_")[0] in args.numbers:
            execute(path, args.write, args.pictures)
