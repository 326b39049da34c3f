import gzip
import io
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, milp

from jbarons.readers import read_program

WRITTEN = Path(__file__).parent / "programs"
FREE = """\
NAME plan
ROWS
 N cost
 L cap
 G need
 E mix
COLUMNS
 x cost 1.5 cap 2.5
 x need 1 mix 1
 y cost -2 cap 3
 y mix -1
RHS
 rhs cap 12 need 1
 rhs mix 0.5
BOUNDS
 UP b x 7.5
 MI b y
ENDATA
"""
FIXED = """\
NAME          PLAN
ROWS
 N  COST
 L  THE CAP
 G  NEED
 E  MIX
COLUMNS
    X 1       COST      1.5            THE CAP   2.5
    X 1       NEED      1              MIX       1
    Y         COST      -2             THE CAP   3
    Y         MIX       -1
RHS
              THE CAP   12             NEED      1
              MIX       0.5
BOUNDS
 UP BND       X 1       7.5
 MI BND       Y
ENDATA
"""
LP = """\
Minimize
 cost: 1.5 x - 2 y
Subject To
 cap: 2.5 x + 3 y <= 12
 need: x >= 1
 mix: x - y = 0.5
Bounds
 x <= 7.5
 y free
End
"""
ARRAYS = {
    "c": [1.5, -2],
    "A_ub": [[2.5, 3], [-1, 0]],
    "b_ub": [12, -1],
    "A_eq": [[1, -1]],
    "b_eq": [0.5],
    "bounds": [[0, 7.5], [-np.inf, np.inf]],
}


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def check(program, **changes):
    for key, expected in (ARRAYS | changes).items():
        found = getattr(program, key)
        assert_array_equal(found.toarray() if key[0] == "A" else found, expected, err_msg=key)
    return " ".join(program.notes)


FILES = {
    "free.mps": FREE.encode(),
    "fixed.MPS": FIXED.encode(),
    "no_suffix": FREE.encode(),
    "windows.mps": FIXED.replace("\n", "\r\n").encode("utf-16"),
    "plan.lp": LP.encode("utf-8-sig"),
    "plan.npz": npz(**ARRAYS),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(save, capfd, name):
    assert check(read_program(save(FILES[name], name))) == ""
    assert check(read_program(save(gzip.compress(FILES[name]), name + ".gz"))) == ""
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mps", FREE.replace("ROWS", "OBJSENSE\n    MAX\nROWS")),
        ("a.mps", FREE.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS")),
        ("a.mps", FIXED.replace("ROWS", "OBJSENSE\n    MAX\nROWS")),
        ("a.mps", "*SENSE:Maximize\n" + FREE),
        ("a.lp", LP.replace("Minimize", "Maximize")),
    ],
    ids=["free", "one line", "fixed", "comment", "lp"],
)
def test_maximisation(save, name, text):
    assert "maximises" in check(read_program(save(text, name)), c=[-1.5, 2])


@pytest.mark.parametrize(
    ("row", "size", "low", "high"),
    [("L", 2, 3, 5), ("L", -2, 3, 5), ("G", -2, 5, 7), ("E", 2, 5, 7), ("E", -2, 3, 5)],
)
def test_ranges(save, row, size, low, high):
    text = f"NAME\nROWS\n N c\n {row} r\nCOLUMNS\n x r 1\nRHS\n b r 5\nRANGES\n s r {size}\nENDATA"
    program = read_program(save(text, "a.mps"))
    assert program.A_ub.toarray().tolist() == [[1], [-1]]
    assert (program.b_ub.tolist(), program.A_eq.shape) == ([high, -low], (0, 1))


def test_integers_are_relaxed_with_a_note(save):
    marked = FREE.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost")
    marked = marked.replace(" y cost", " m 'MARKER' 'INTEND'\n y cost")
    for path in (save(marked, "a.mps"), save(LP.replace("End", "General\n x\nEnd"), "a.lp")):
        assert check(read_program(path)) == "integer variables relaxed to continuous ones: 1"


@pytest.mark.parametrize(
    ("line", "bounds"),
    [(" BV BND       Y", [0, 1]), (" UI B 1       Y         0.4D1", [0, 4])],
)
def test_integer_bounds_in_fixed_form(save, line, bounds):
    text = FIXED.replace(" MI BND       Y", line).replace("BND", "B 1")
    program = read_program(save(text, "a.mps"))
    assert "relaxed" in check(program, bounds=[[0, 7.5], bounds])


def test_fixed_form_without_right_hand_sides(save):
    text = FIXED[: FIXED.index("RHS")] + FIXED[FIXED.index("BOUNDS") :]
    check(read_program(save(text, "a.mps")), b_ub=[0, 0], b_eq=[0])


def test_what_is_left_out_is_noted(save):
    text = FREE.replace("mix 0.5", "mix 0.5 cost -4").replace("ENDATA", "QUADOBJ\n x x 2\nENDATA")
    notes = check(read_program(save(text, "a.mps")))
    assert "constant 4" in notes and "quadratic" in notes


def test_a_bound_on_a_misspelt_variable_is_noted(save):
    notes = read_program(save(LP.replace("x <= 7.5", "z <= 7.5"), "a.lp")).notes
    assert notes == ("in no row and not in the objective: z",)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("free.mps", "rhs cap", "rhs cup", "cup.* not defined"),
        ("free.mps", "2.5", "2,5", "2,5"),
        ("free.mps", " y mix -1", " y mix -1\n x cap 1", "same name"),
        ("free.mps", " y mix -1", " y mix -1\n y mix 2", "duplicate"),
        ("free.mps", "7.5", "-1", "'x' has the bounds 0 and -1"),
        ("free.mps", "ENDATA", "SOS\n S1 SOS s 1\n x 1\nENDATA", "SOS"),
        ("fixed.mps", "2.5", "2,5", "2,5"),
        ("fixed.mps", "UP BND", "XX BND", "XX"),
        ("fixed.mps", "MIX       -1", "MIX     -1.25", "not a valid"),
        ("fixed.mps", "THE CAP   12", "THE CUP   12", "CUP.* not defined"),
        ("plan.lp", "x >= 1", "x + 2 >= 1", "constant"),
        ("plan.lp", "x >= 1", "x >= y", "not a valid LP"),
    ],
)
def test_faults_are_named(save, name, old, new, message):
    text = {"free.mps": FREE, "fixed.mps": FIXED, "plan.lp": LP}[name]
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read_program(save(text.replace(old, new), name))


@pytest.mark.parametrize("name", ["free.mps", "fixed.MPS", "plan.lp", "plan.npz"])
def test_cut_files_and_garbage_are_refused(save, name):
    whole = FILES[name]
    cut = [whole[:size] for size in range(0, len(whole) - 2, len(whole) // 25)]
    noise = np.random.default_rng(0).bytes(500)
    for content in [*cut, gzip.compress(whole)[:-9], noise, b"a,b\n1,2\n", b"ENDATA\nEnd\n"]:
        with pytest.raises(ValueError, match=name):
            read_program(save(content, name))


def test_an_npz_is_never_unpickled(save, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with pytest.raises(ValueError, match="never unpickled"):
        read_program(save(npz(c=np.array([Marker()])), "a.npz"))
    assert not (tmp_path / "unpickled").exists()


def test_what_an_npz_omits_is_noted(save):
    program = read_program(save(npz(A_ub=[1, 1], b_ub=1, upper=3), "a.npz"))
    assert (program.c.tolist(), program.bounds.tolist()) == ([0, 0], [[-np.inf, 3]] * 2)
    assert "no objective" in program.notes[0] and "no lower bounds" in program.notes[1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"c": [1], "Aub": [[1]]}, "unknown array 'Aub'"),
        ({"A_ub": [[1]]}, "come together"),
        ({"c": [1, 2], "A_ub": [[1]], "b_ub": [1]}, "expected 2 columns"),
        ({"A_eq": [[1]], "b_eq": [1, 2]}, "b_eq has shape"),
        ({"c": [np.nan]}, "not finite"),
        ({"c": [1j]}, "real numbers"),
        ({"lower": 0}, "number of variables"),
        ({"lower": [0], "bounds": [[0, 1]]}, "either bounds"),
    ],
)
def test_faulty_arrays(save, arrays, message):
    with pytest.raises(ValueError, match=message):
        read_program(save(npz(**arrays), "a.npz"))


def test_a_large_file_is_refused_unread(tmp_path):
    with open(tmp_path / "large.mps", "wb") as file:
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_program(tmp_path / "large.mps")


def test_real_programs(data):
    def rows(matrix, limits):
        return sorted(np.column_stack([matrix, limits]).tolist())

    paths = [path for path in (data / "polytopes").iterdir() if path.suffix in (".mps", ".npz")]
    assert paths
    for path in paths:
        program = read_program(path)
        with np.load(path.with_suffix(".npz")) as known:
            assert_array_equal(program.c, known["c"])
            assert_array_equal(program.bounds.T, [known["lower"], known["upper"]])
            assert rows(program.A_ub.toarray(), program.b_ub) == rows(known["A_ub"], known["b_ub"])
            assert rows(program.A_eq.toarray(), program.b_eq) == rows(known["A_eq"], known["b_eq"])
            assert_allclose(linprog(*program[:6]).fun, known["optimum"], rtol=1e-7)


@pytest.mark.parametrize("path", sorted(WRITTEN.glob("*.[lm]p*")), ids=lambda path: path.name)
def test_what_other_tools_write(path):
    model = runpy.run_path(str(WRITTEN / "write.py"))
    _, c, lower, upper, _ = zip(*model["VARIABLES"], strict=True)
    _, low, high, matrix = zip(*model["ROWS"], strict=True)
    # GLPK's MPS has no way to say that it maximises.
    sign = 1 if path.name in ("glpk.mps", "glpk_fixed.mps") else -1
    best = milp(np.multiply(sign, c), bounds=(lower, upper), constraints=(matrix, low, high))
    program = read_program(path)
    found = linprog(*program[:6])
    assert found.status == best.status
    # Gurobi and Pyomo carry the objective's constant in a fixed variable.
    carried = path.name in ("gurobi.lp", "pyomo.lp", "pyomo.mps")
    assert found.fun == pytest.approx(best.fun - model["CONSTANT"] * carried)
    assert "relaxed to continuous ones: 2" in " ".join(program.notes)


GUROBI = "\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"
COMMENTED = FIXED.replace("NEED\n", "NEED      $ a comment\n").replace(
    "    Y         MIX       -1", "              MIX       -1             $ of Y"
)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.lp", LP.replace(" x", " x[0]").replace(" y", " y[a,b][1]").replace("cap", "cap[1]")),
        ("a.lp", GUROBI + LP.replace(" x", " x[New_York,a-b]").replace(" y", " in-flow")),
        ("a.lp", "\\* plan *\\\n" + LP.replace(" y", " end")),
        ("a.lp", LP.replace(" need", "Lazy Constraints\n need")),
        ("a.mps", COMMENTED),
        ("a.mps", FREE.replace("mix -1", "mix -1 $ a comment").replace("cap", "$cap")),
        ("a.mps", FREE.replace(" rhs ", " cap ").replace(" y ", " name ").replace("b y", "b name")),
        ("a.mps", FREE.replace(" E mix", "LAZYCONS\n E mix")),
    ],
    ids=["indices", "gurobi", "keyword", "lazy", "comments", "dollar", "sections", "lazy mps"],
)
def test_dialects(save, name, text):
    check(read_program(save(text, name)))


def test_comments_between_a_section_and_its_sense(save):
    text = FREE.replace("ROWS", "OBJSENSE\n" + "* * *  \n" * 50 + " MAX\nROWS")
    check(read_program(save(text, "a.mps")), c=[-1.5, 2])


@pytest.mark.parametrize("name", ["indexed_names.lp", "dollar_comments.mps"])
def test_sample_files(data, name):
    assert linprog(*read_program(data / "files" / name)[:6]).fun == pytest.approx(-11)


@pytest.mark.parametrize("header", ["OBJNAME\n cost\n", "OBJNAME cost\n"])
def test_objname_picks_the_objective(save, header):
    text = FREE.replace("ROWS\n", f"{header}ROWS\n N other\n").replace(" y mix", " y other 9 mix")
    assert "left out: other" in check(read_program(save(text, "a.mps")))
    check(read_program(save(text.replace(header, ""), "a.mps")), c=[0, 9])
    with pytest.raises(ValueError, match="'cap', which is no N row"):
        read_program(save(text.replace(header, "OBJNAME cap\n"), "a.mps"))


@pytest.mark.parametrize(
    ("section", "old", "new"),
    [
        ("RHS", " rhs mix", " second need 5 mix 3\n rhs mix"),
        ("BOUNDS", "ENDATA", " LO second x 1\n FX second y 2\nENDATA"),
        ("RANGES", "BOUNDS", "RANGES\n first mix 0\n second cap 1\nBOUNDS"),
    ],
)
def test_only_the_first_set_is_used(save, section, old, new):
    notes = check(read_program(save(FREE.replace(old, new), "a.mps")))
    assert f"the first set of {section} is used; left out: second" in notes


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ("FR b y|UP b y 4", [-np.inf, 4]),
        ("FR y|UP y -4", [-np.inf, -4]),
        ("FR b y|LO b y -3", [-3, np.inf]),
        ("MI b y|UP b y 4", [-np.inf, 4]),
        ("UP b y 4|UP b y 6", [0, 6]),
        ("FX b y 2|PL b y", [2, np.inf]),
        ("BV b y|UP b y 5", [0, 5]),
    ],
)
def test_a_columns_bounds_add_up(save, lines, bounds):
    text = FREE.replace("MI b y", lines.replace("|", "\n "))
    check(read_program(save(text, "a.mps")), bounds=[[0, 7.5], bounds])


def test_notes_and_errors_show_names_as_written(save):
    text = "Minimize\n x\nSubject To\n x >= 1\nBounds\n {}\nEnd\n"
    notes = read_program(save(text.format("z[b] = 0"), "a.lp")).notes
    assert notes == ("in no row and not in the objective: z[b]",)
    with pytest.raises(ValueError, match=r"variable 'z\[b\]' has the bounds 2 and 1"):
        read_program(save(text.format("2 <= z[b] <= 1"), "a.lp"))
    with pytest.raises(ValueError, match="OBJNAME is 'my cost'"):
        read_program(save("NAME\nOBJNAME\n my cost\nROWS\n N c\nCOLUMNS\n x c 1\nENDATA", "a.mps"))
