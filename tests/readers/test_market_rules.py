"""The rules that turn a table into relatives, and the tables that are refused."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jbarons.readers import _files, _grid, read_market


@pytest.mark.parametrize(
    ("prices", "relatives", "rule"),
    [
        (["", "", 20, 30], [1, 1, 1.5], "listed late"),
        ([20, 30, "", "n/a"], [1.5, 1, 1], "delisted"),
        ([20, "NaN", 30, 15], [1, 1.5, 0.5], "gaps"),
        ([20, 10, 0, 0], [0.5, 0, 1], "total loss"),
    ],
)
def test_an_incomplete_asset_leaves_the_others_whole(table, prices, relatives, rule):
    lines = [f"{a},{b}" for a, b in zip([10, 20, 5, 15], prices, strict=True)]
    market = read_market(table("|".join(["A,B", *lines])))
    assert market.relatives.T.tolist() == [[2, 0.25, 3], relatives]
    assert any(rule in note and note.endswith(": B") for note in market.notes)


def test_a_row_uses_no_later_price():
    prices = np.array([[10, np.nan], [11, 20], [12, np.nan], [9, 30], [10, 33]])
    whole = read_market(prices).relatives
    for days in (2, 3, 4):
        assert_array_equal(read_market(prices[:days]).relatives, whole[: days - 1])


def test_extreme_relatives_and_identical_columns(table):
    market = read_market(table("A,A,B|1.01,1.01,1e6|0.99,0.99,0|1,1,1"), "relatives")
    assert market.assets == ("A", "A (2)", "B")
    assert market.relatives.tolist() == [[1.01, 1.01, 1e6], [0.99, 0.99, 0], [1, 1, 1]]


@pytest.mark.parametrize("lines", ["A,B|0.01,-0.02|,-1", "A;B|1,0%;(2%)|;−100 %"])
def test_returns(table, lines):
    assert_allclose(read_market(table(lines), "returns").relatives, [[1.01, 0.98], [1, 0]])


@pytest.mark.parametrize("days", [5, 300])
@pytest.mark.parametrize("given", ["prices", "relatives", "returns"])
@pytest.mark.parametrize("held", ["prices", "relatives", "returns"])
def test_another_kind_is_refused(days, given, held):
    returns = np.random.default_rng(0).normal(0, 0.01, (days, 3))
    prices = 50 * np.cumprod(np.vstack([np.ones(3), 1 + returns]), axis=0)
    values = {"prices": prices, "relatives": 1 + returns, "returns": returns}[held]
    if given == held:
        assert_allclose(read_market(values, given).relatives, 1 + returns)
    else:
        with pytest.raises(ValueError, match="--kind " + ("" if given == "returns" else held)):
            read_market(values, given)


def test_the_kind_check_can_be_turned_off():
    pegged = [[1.001], [0.999], [1.002], [0.998]]
    with pytest.raises(ValueError, match="--no-kind-check"):
        read_market(pegged)
    assert read_market(pegged, check_kind=False).relatives[0, 0] == 0.999 / 1.001


def test_prices_that_wander_near_one_are_prices():
    prices = np.exp(np.random.default_rng(1).normal(0, 0.004, (250, 2)).cumsum(axis=0))
    assert_allclose(read_market(prices).relatives, prices[1:] / prices[:-1])


@pytest.mark.parametrize(
    ("lines", "kind", "message"),
    [
        ("A,B|10,20|11,-21|12,22", "prices", "row 3, column 'B': -21 is negative"),
        ("Title||A,B|10,20||11,oops|12,22", "prices", "row 6, column 'B': 'oops'"),
        ("A,B|10,oops|11,21|12,22", "prices", "row 2, column 'B': 'oops'"),
        ("Date,A|2024-01-02,x|2024-01-03,11|2024-01-04,12", "prices", "row 2, column 'A'"),
        ("A,B|10,20|11,inf", "prices", "row 3, column 'B'.*finite"),
        ("A,B|10,#REF!|11,#REF!", "prices", "row 2, column 'B'"),
        ("A,B|10,5k|11,6k", "prices", "row 2, column 'B'"),
        ("A,B|10,20|11,0|12,22", "prices", "row 3, column 'B': a price of 0"),
        ("A,B|10,20", "prices", "two rows"),
        ("A,B", "prices", "no column of numbers"),
        ("A,B|1%,2%|2%,1%", "prices", "--kind returns"),
        ("A,B|1.01,1.03|1.02,1.002|1.005,1.01", "prices", "--kind relatives"),
        ("A,B|0.01,0.02|0.004,0.012|0.02,0.001", "relatives", "--kind returns"),
        ("A,B|0.61,1.82|0.62,1.85|0.6,1.81", "relatives", "--kind prices"),
        ("A,B|1.5,-2.5|0.3,0.1", "returns", "over 100%"),
        ("A;B|1,234;5|987;6", "prices", "row 2, column 'A'.*--decimal"),
        ("A;B|1,5;2,5|1.75;2,25", "prices", "row 3, column 'A'.*--decimal"),
        ("A,B|1,000.5,20|1,100.5,30", "prices", "commas are inside numbers"),
        ("A,B,C|10,20,30|11,31|12,22,32", "prices", "row 3 has 2 cells"),
        ('A,B|10,20|11,"21|12,22', "prices", "quote"),
        ("Date,A|2024-01-02,10|2024-01-03,11|Total,21", "prices", "row 4: 'Total'"),
        ("Date,A|2024-02-28,10|2024-02-30,11", "prices", "row 3: '2024-02-30'"),
        ("Date,A|2024-01-02,10|2024-01-02,11", "prices", "rows 2 and 3 have the same date"),
        ("Date,A|24-01-30,10|24-01-31,11|24-02-01,12", "prices", "start with the year"),
        ("Date,A|2022024,12|1022024,11|31012024,10", "prices", "YYYY-MM-DD"),
        ("Datum;A|3. März 2024;10|2. März 2024;11", "prices", "YYYY-MM-DD"),
        ("When,A|09:31,11|09:30,10", "prices", "YYYY-MM-DD"),
        ("Year,Month,A|2022,Feb,12|2022,Jan,11|2021,Dec,10", "prices", "oldest row first"),
        ("Date,A,Date,B|2024-01-02,10,2024-01-03,5|2024-01-03,11,2024-01-04,6", "prices", "align"),
        ("Asset,2024-01-02,2024-01-03|A,10,11|B,20,21", "prices", "transpose"),
        ("ticker,close|A,10|A,11|B,200|B,300", "prices", "no dates"),
        ("Open,High,Low|10,12,9|11,13,10", "prices", "no closing prices"),
    ],
)
def test_faults_are_named(table, lines, kind, message):
    path = table(lines)
    with pytest.raises(ValueError, match=message) as caught:
        read_market(path, kind)
    assert str(caught.value).startswith(str(path)) and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "lines", ["Date,A,B", "Date;A;B|;;", "Prices|Date A B", "Price,Close|Ticker,7203.T|Date,"]
)
def test_a_header_alone_has_no_rows(table, lines):
    for source in (table(lines), pd.DataFrame(columns=["A", "B"])):
        with pytest.raises(ValueError, match="has no rows"):
            read_market(source)
    with pytest.raises(ValueError, match="part columns by"):
        read_market(table("A~B|10~20|11~21"))


def test_decimal_settles_an_ambiguous_mark(table):
    path = table("A;B|1,234;5|617;6")
    assert read_market(path, decimal=".").relatives[0, 0] == 0.5
    assert read_market(path, decimal=",").relatives[0, 0] == pytest.approx(500)


def test_dates_are_refused_only_where_their_order_is_in_doubt(table):
    path = table("Date,A|01/02/2024,10|02/01/2024,20")
    with pytest.raises(ValueError, match="--dayfirst or --monthfirst"):
        read_market(path)
    assert read_market(path, dayfirst=True).relatives.tolist() == [[0.5]]
    assert read_market(path, dayfirst=False).relatives.tolist() == [[2]]
    market = read_market(table("Date,A|01/02/2024,10|01/03/2024,20"))
    assert market.relatives.tolist() == [[2]] and "--dayfirst" in market.describe()


def test_describe_shows_what_was_read(table):
    market = read_market(table("Date,A,B|2024-01-04,12,5|2024-01-03,12,10|2024-01-02,10,10"))
    assert market.describe().splitlines() == [
        "kind:   prices",
        "rows:   2 of relatives, from 0.5 to 1.2",
        "assets: 2 (A, B)",
        "dates:  2024-01-03 to 2024-01-04",
        "note:   rows reversed to oldest first",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "empty"),
        (bytes(range(256)) * 4, "not a text file"),
        (gzip.compress(b"A\n10\n11\n")[:-6], "cut short"),
        (b"PK\x03\x04 and no more", "cut short"),
        (b"\xd0\xcf\x11\xe0 an old workbook", r"\.xlsx or CSV"),
        (b"<html><body>Not found</body></html>", "no column of numbers"),
    ],
    ids=["empty", "binary", "gzip", "zip", "xls", "html"],
)
def test_files_that_are_no_tables(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_market(save(content))


def test_bad_arguments(tmp_path):
    for source, options, message in [
        (tmp_path, {}, "folder"),
        ([1, 2, 3], {}, "2-D"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([[1], [2]], {"kind": "price"}, "--kind"),
        ([[1], [2]], {"decimal": ";"}, "--decimal"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_market(source, **options)
    with pytest.raises(FileNotFoundError):
        read_market(tmp_path / "absent.csv")


def test_mangled_tables_give_a_market_or_a_message(save):
    clean = b"Price,Close,Close\nTicker,A,B\nDate,,\n02/01/2024,10.5,20\n13/01/2024,11,2e1\n"
    rng = np.random.default_rng(0)
    for _ in range(200):
        content = bytearray(clean[: rng.integers(30, 2 * len(clean))])
        for place in rng.integers(len(content), size=3):
            content[place] = rng.choice(list(b',;\n" 09-.%e\xe9'))
        try:
            relatives = read_market(save(bytes(content))).relatives
        except ValueError:
            continue
        assert relatives.size and np.isfinite(relatives).all() and (relatives >= 0).all()


def test_a_large_file_is_refused_unread(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_market(tmp_path / "large.csv")


def test_compression_does_not_lift_the_limit(save, monkeypatch):
    monkeypatch.setattr(_files, "MAX_BYTES", 2000)
    monkeypatch.setattr(_files, "MAX_UNZIPPED_BYTES", 2000)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "1" * 3000)
    for content in (gzip.compress(b"1\n" * 3000), buffer.getvalue()):
        with pytest.raises(ValueError, match="over the limit"):
            read_market(save(content))


def test_too_many_cells(tmp_path, table, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ50000"] = 1
    book.save(tmp_path / "stray.xlsx")
    for source in (np.broadcast_to(1.0, (10**6, 10**3)), tmp_path / "stray.xlsx"):
        with pytest.raises(ValueError, match="25,000,000 cells"):
            read_market(source)
    monkeypatch.setattr(_grid, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match="limit of 5 cells"):
        read_market(table("A,B|10,20|11,21"))


@pytest.mark.parametrize(
    ("name", "shape", "wealth"),
    [("nyse_o", (5651, 36), 27.0752), ("djia", (507, 30), 0.8127), ("msci", (1043, 24), 0.9268)],
)
def test_real_markets(data, name, shape, wealth):
    path = data / "portfolio" / f"{name}_relatives.csv"
    market = read_market(path, "relatives")
    assert market.relatives.shape == shape
    assert ["split" in note for note in market.notes] == [True] * (name == "djia")
    assert market.relatives.mean(axis=1).prod() == pytest.approx(wealth, abs=1e-4)
    with pytest.raises(ValueError, match="--kind relatives"):
        read_market(path)
