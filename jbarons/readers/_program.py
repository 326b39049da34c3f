"""Linear programs from MPS, LP and .npz files."""

import io
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jbarons._extras import require
from jbarons.readers import _files, _highs
from jbarons.readers._text import listed

_KEYS = ("c", "A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper", "bounds")
_SENSE = re.compile(r"^OBJSENSE\s+(?:\*.*\s+)*(MAX|MIN)\w*[ \t]*\n", re.IGNORECASE | re.MULTILINE)


class LinearProgram(NamedTuple):
    """Minimise ``c @ x`` subject to ``A_ub @ x <= b_ub``, ``A_eq @ x == b_eq`` and the bounds.

    Attributes:
        c: Shape (d,). Negated if the file maximises, and zero if it has no objective.
        A_ub: Shape (m, d), where m may be 0.
        b_ub: Shape (m,).
        A_eq: Shape (k, d), where k may be 0.
        b_eq: Shape (k,).
        bounds: Each variable's lower and upper bound, infinite where it has none. Shape (d, 2).
        notes: Each way in which this differs from the file.

    Example:
        >>> none = sparse.csr_array((0, 1)), np.zeros(0)
        >>> LinearProgram(np.ones(1), *none, *none, np.array([[0.0, 1.0]]), ()).A_ub.shape
        (0, 1)
    """

    c: np.ndarray
    A_ub: sparse.csr_array
    b_ub: np.ndarray
    A_eq: sparse.csr_array
    b_eq: np.ndarray
    bounds: np.ndarray
    notes: tuple[str, ...]


def read_program(path: _files.FilePath) -> LinearProgram:
    """Reads a linear program.

    Args:
        path: An ``.mps`` or ``.lp`` file, which may be gzipped, or an ``.npz`` with any of
            ``c, A_ub, b_ub, A_eq, b_eq, lower, upper``. A bound that an ``.npz`` omits is
            infinite. The limit is 256 MiB, and 1 GiB for the arrays of an ``.npz``.

    Returns:
        The program as a minimisation over continuous variables.

    Raises:
        ValueError: The file is malformed, cut short or too large.
        FileNotFoundError: There is no such file.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "plan.npz")
        ...     np.savez(path, A_ub=[[1, 1]], b_ub=[1], lower=0)
        ...     read_program(path).bounds.tolist()
        [[0.0, inf], [0.0, inf]]
    """
    with _files.naming(path):
        content = _files.read_bytes(path)
        suffix = Path(os.fspath(path).lower().removesuffix(".gz")).suffix
        if suffix == ".npz" or content.startswith(b"PK\x03\x04"):
            return _from_arrays(_load_arrays(content))
        text, _ = _files.decode(content)
        if suffix == ".lp":
            return _from_text(text, ".lp")
        if suffix == ".mps" or re.search(r"^ROWS\s*$", text, re.MULTILINE):
            return _from_text(text, ".mps")
        raise ValueError("unknown format; expected an .mps, .lp or .npz file")


def _from_text(text: str, suffix: str) -> LinearProgram:
    highspy = require("highspy", "Reading MPS and LP files")
    maximise = False
    if suffix == ".mps":
        if not re.search(r"^\s*ENDATA", text, re.IGNORECASE | re.MULTILINE):
            raise ValueError("no ENDATA line: the file is cut short, or is not uncompressed MPS")
        # HiGHS misses some spellings of the sense, and PuLP states it only in a comment.
        sense = _SENSE.search(text) or re.match(r"\*SENSE:(Max|Min)", text)
        maximise = sense is not None and sense[1].upper() == "MAX"
        text = _SENSE.sub("", text)
    elif not re.search(r"(^|\s)end\s*(\\.*)?$", text, re.IGNORECASE | re.MULTILINE):
        raise ValueError("no End line: the file is cut short, or is not in CPLEX LP format")
    model, notes = _highs.read_model(highspy, text, suffix)
    lp = model.lp_
    c = np.array(lp.col_cost_, float)
    if not np.isfinite(c).all():
        raise ValueError("the objective has a coefficient that is not finite; correct it")
    if lp.offset_:
        notes.append(f"the objective's constant {lp.offset_:g} is left out")
    if maximise or lp.sense_ == highspy.ObjSense.kMaximize:
        c = 0.0 - c
        notes.append("the file maximises: its objective is negated")
    if model.hessian_.dim_:
        notes.append("the quadratic part of the objective is ignored")

    bounds = np.column_stack([lp.col_lower_, lp.col_upper_]).astype(float)
    types = highspy.HighsVarType
    if integers := sum(t in (types.kInteger, types.kSemiInteger) for t in lp.integrality_):
        notes.append(f"integer variables relaxed to continuous ones: {integers}")
    semi = [
        k for k, t in enumerate(lp.integrality_) if t in (types.kSemiContinuous, types.kSemiInteger)
    ]
    if semi:
        bounds[semi, 0] = np.minimum(bounds[semi, 0], 0)
        notes.append(f"semi-continuous variables relaxed to reach 0: {len(semi)}")

    if (crossed := np.flatnonzero(bounds[:, 0] > bounds[:, 1])).size:
        lower, upper = bounds[crossed[0]]
        raise ValueError(
            f"variable {lp.col_names_[crossed[0]]!r} has the bounds {lower:g} and {upper:g}, which "
            "cross; the lower bound is 0 unless the file states one"
        )

    entries = lp.a_matrix_
    layout = (np.array(entries.value_, float), np.array(entries.index_, int), entries.start_)
    matrix = sparse.csc_array(layout, shape=(lp.num_row_, lp.num_col_)).tocsr()
    if (unused := np.flatnonzero((np.diff(entries.start_) == 0) & (c == 0))).size:
        names = lp.col_names_
        notes.append(f"in no row and not in the objective: {listed([names[k] for k in unused])}")
    low, high = np.array(lp.row_lower_, float), np.array(lp.row_upper_, float)
    equal = np.flatnonzero(low == high)
    capped = np.flatnonzero((low != high) & (high < np.inf))
    floored = np.flatnonzero((low != high) & (low > -np.inf))
    A_ub = sparse.csr_array(sparse.vstack([matrix[capped], -matrix[floored]]))
    b_ub = np.concatenate([high[capped], 0.0 - low[floored]])
    return LinearProgram(c, A_ub, b_ub, matrix[equal], high[equal], bounds, tuple(notes))


def _load_arrays(content: bytes) -> dict[str, np.ndarray]:
    _files.check_zip(content, "an .npz archive")
    arrays = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if unknown := sorted(set(archive.files) - {*_KEYS, "optimum"}):
            # A misspelt key would drop a constraint.
            raise ValueError(f"unknown array {unknown[0]!r}; the names are {', '.join(_KEYS)}")
        for key in set(archive.files) & set(_KEYS):
            try:
                array = np.asarray(archive[key])
            except Exception:  # NumPy passes on whatever zip, zlib and its header parser raise.
                array = np.array(None)
            if array.dtype.kind not in "biuf":
                raise ValueError(
                    f"{key} is damaged or not an array of real numbers, and is never unpickled; "
                    "save it as a dense array of floats"
                )
            if array.size * 8 > _files.MAX_UNZIPPED_BYTES:
                raise ValueError(f"{key} is over the limit of 1 GiB as float64; use MPS instead")
            arrays[key] = array.astype(float)
            if np.isnan(array).any() or (key[0] in "cA" and np.isinf(array).any()):
                raise ValueError(f"{key} has a value that is not finite; correct it")
    return arrays


def _from_arrays(arrays: dict[str, np.ndarray]) -> LinearProgram:
    if "bounds" in arrays:
        if "lower" in arrays or "upper" in arrays or arrays["bounds"].shape[-1:] != (2,):
            raise ValueError("give either bounds, of shape (d, 2), or lower and upper")
        arrays["lower"], arrays["upper"] = np.moveaxis(arrays["bounds"], -1, 0)
    sized = (arrays[key] for key in ("c", "A_ub", "A_eq", "lower", "upper") if key in arrays)
    d = next((array.shape[-1] for array in sized if array.ndim and array.size), 0)
    if not d:
        raise ValueError("nothing fixes the number of variables; add c, A_ub, A_eq, lower or upper")

    def vector(key: str, size: int, default: float) -> np.ndarray:
        array = arrays.get(key, np.array(default))
        if array.shape not in ((), (size,)):
            raise ValueError(f"{key} has shape {array.shape}; expected ({size},)")
        return np.full(size, array)

    def block(left: str, right: str) -> tuple[sparse.csr_array, np.ndarray]:
        if (left in arrays) != (right in arrays):
            raise ValueError(f"{left} and {right} come together; add the one that is missing")
        matrix = arrays.get(left, np.zeros(0))
        matrix = np.atleast_2d(matrix) if matrix.size else np.zeros((0, d))
        if matrix.shape[1:] != (d,):
            raise ValueError(f"{left} has shape {matrix.shape}; expected {d} columns")
        return sparse.csr_array(matrix), vector(right, len(matrix), 0.0)

    bounds = np.column_stack([vector("lower", d, -np.inf), vector("upper", d, np.inf)])
    notes = [] if "c" in arrays else ["the file has no objective: c is zero"]
    if "lower" not in arrays:
        notes.append("the file has no lower bounds: variables may be negative")
    c = vector("c", d, 0.0)
    return LinearProgram(c, *block("A_ub", "b_ub"), *block("A_eq", "b_eq"), bounds, tuple(notes))
