"""Linear programs from MPS, LP and .npz files."""

import io
import os
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jbarons.readers import _cards, _files, _highs
from jbarons.readers._text import listed

_KEYS = ("c", "A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper", "bounds")


class LinearProgram(NamedTuple):
    """Minimise ``c @ x`` subject to ``A_ub @ x <= b_ub``, ``A_eq @ x == b_eq`` and the bounds.

    Attributes:
        c: Shape (d,). Negated if the file maximises, and zero if it has no objective.
        A_ub, b_ub: Shapes (m, d) and (m,), where m may be 0.
        A_eq, b_eq: Shapes (k, d) and (k,), where k may be 0.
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
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/plan.npz", A_ub=[[1, 1]], b_ub=[1], lower=0)
        ...     read_program(f"{folder}/plan.npz").bounds.tolist()
        [[0.0, inf], [0.0, inf]]
    """
    with _files.naming(path):
        content = _files.read_bytes(path)
        suffix = os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]
        if suffix == ".npz" or content.startswith(b"PK\x03\x04"):
            return _from_arrays(_load_arrays(content))
        text, _ = _files.decode(content)
        if suffix not in (".lp", ".mps") and not re.search(r"(?m)^ROWS\s*$", text):
            raise ValueError("unknown format; expected an .mps, .lp or .npz file")
        return _from_model(*_highs.read_model(text, "LP" if suffix == ".lp" else "MPS"))


def _from_model(model: Any, notes: list[str]) -> LinearProgram:
    lp, entries = model.lp_, model.lp_.a_matrix_
    names = [name.translate(_cards.SHOW) for name in lp.col_names_]
    maximise = lp.sense_.name == "kMaximize"
    c = 0.0 + np.array(lp.col_cost_, float) * (-1 if maximise else 1)
    if not np.isfinite(c).all():
        raise ValueError("the objective has a coefficient that is not finite; correct it")
    integers = sum(kind.name.endswith("Integer") for kind in lp.integrality_)
    semi = [k for k, kind in enumerate(lp.integrality_) if kind.name.startswith("kSemi")]
    unused = [names[k] for k in np.flatnonzero((np.diff(entries.start_) == 0) & (c == 0))]
    changes = {
        f"the objective's constant {lp.offset_:g} is left out": lp.offset_,
        "the file maximises: its objective is negated": maximise,
        "the quadratic part of the objective is ignored": model.hessian_.dim_,
        f"integer variables relaxed to continuous ones: {integers}": integers,
        f"semi-continuous variables relaxed to reach 0: {len(semi)}": semi,
        f"in no row and not in the objective: {listed(unused)}": unused,
    }
    notes += [note for note, applies in changes.items() if applies]
    bounds = np.column_stack([lp.col_lower_, lp.col_upper_]).astype(float)
    bounds[semi, 0] = np.minimum(bounds[semi, 0], 0)
    for k in np.flatnonzero(bounds[:, 0] > bounds[:, 1]):
        fault = f"variable {names[k]!r} has the bounds {bounds[k, 0]:g} and {bounds[k, 1]:g}"
        raise ValueError(f"{fault}, which cross; the lower bound is 0 unless the file states one")

    layout = (np.array(entries.value_, float), np.array(entries.index_, int), entries.start_)
    matrix = sparse.csc_array(layout, shape=(lp.num_row_, lp.num_col_)).tocsr()
    low, high = np.array(lp.row_lower_, float), np.array(lp.row_upper_, float)
    equal = low == high
    capped, floored = ~equal & (high < np.inf), ~equal & (low > -np.inf)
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
                fault = f"{key} is damaged or not an array of real numbers, and is never unpickled"
                raise ValueError(f"{fault}; save it as a dense array of floats")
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
    absent = {"c": "no objective: c is zero", "lower": "no lower bounds: variables may be negative"}
    c, notes = vector("c", d, 0.0), [f"the file has {absent[k]}" for k in absent if k not in arrays]
    return LinearProgram(c, *block("A_ub", "b_ub"), *block("A_eq", "b_eq"), bounds, tuple(notes))
