"""One small market, saved in many ways, always reads the same."""

import gzip
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jbarons.readers import read_market

DAYS = [date(2024, 1, 30), date(2024, 1, 31), date(2024, 2, 1)]
PRICES = [(1000.0, 2.5), (1250.0, 2.0), (625.0, 3.0)]
RELATIVES = [[1.25, 0.8], [0.5, 1.5]]


def rows(separator=",", day="{:%Y-%m-%d}".format, number=str):
    return "".join(
        separator.join([day(d), *map(number, p)]) + "\n" for d, p in zip(DAYS, PRICES, strict=True)
    )


def frame():
    return pd.DataFrame(PRICES, pd.DatetimeIndex(DAYS, name="Date"), ["A", "B"])


def quotes():
    fields = {"Close": frame() + 7, "Adj Close": frame(), "Open": frame() + 1}
    return pd.concat({**fields, "Volume": frame() * 0 + 900}, axis=1, names=["Price", "Ticker"])


def check(source, assets=("A", "B"), dates=("2024-01-31", "2024-02-01")):
    market = read_market(source)
    assert_allclose(market.relatives, RELATIVES, rtol=1e-15)
    assert (market.assets, market.dates) == (assets, dates)
    return market


CLEAN = "Date,A,B\n" + rows()


@pytest.mark.parametrize(
    ("encoding", "name"),
    [(e, "Nestlé") for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")]
    + [("cp1251", "Сбербанк России"), ("cp932", "トヨタ自動車")],
)
def test_encodings(save, encoding, name):
    market = check(save(CLEAN.replace("A", name).encode(encoding)), (name, "B"))
    assert ("--encoding" in market.describe()) == encoding.startswith("cp")


def test_a_named_encoding_is_used(save):
    path = save(CLEAN.replace("A", "Łódź").encode("cp1250"))
    assert read_market(path, encoding="cp1250").assets[0] == "Łódź"
    for wrong in ("utf-8", "klingon"):
        with pytest.raises(ValueError, match="--encoding"):
            read_market(path, encoding=wrong)


LAYOUTS = {
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (",", ";", "\t", "|", " ", ", ")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last newline": CLEAN.rstrip(),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "title": "Closing prices, 2024\n\n" + CLEAN,
    "metadata": "Exported,2024-03-01,\nRows:,3,\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "footer": CLEAN + "Source: the exchange\n",
    "newest first": frame()[::-1].to_csv(),
    "shuffled": frame().iloc[[1, 2, 0]].to_csv(),
    "repeated row": frame().iloc[[0, 1, 1, 2]].to_csv(),
    "dates last": frame().assign(Date=DAYS).to_csv(index=False),
    "row numbers": frame().reset_index().to_csv(),
    "text column": frame().assign(Remark="ok").to_csv(),
    "yfinance": quotes().to_csv(),
    "yfinance by ticker": quotes().swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "yfinance closes": quotes()[["Adj Close"]].to_csv(),
    "field suffix": quotes().set_axis([f"{t}.{f}" for f, t in quotes()], axis=1).to_csv(),
    "field prefix": quotes().set_axis([f"{f}_{t}" for f, t in quotes()], axis=1).to_csv(),
    "long": quotes().stack(future_stack=True).to_csv(),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(save, name):
    check(save(LAYOUTS[name]))


@pytest.mark.parametrize(
    ("separator", "form", "marks"),
    [
        (";", "{:.2f}", ".,"),
        (",", '"{:.2f}"', ".,"),
        (",", '"{:,.2f}"', ",."),
        (";", "{:,.2f}", ".,"),
        (";", "{:,.2f} €", "\u00a0,"),
        (";", "CHF {:,.2f}", "'."),
        (",", '"${:,.2f}"', ",."),
        ("\t", "{:.3E}", ",."),
    ],
)
def test_numbers(save, separator, form, marks):
    swap = str.maketrans(",.", marks)
    body = rows(separator, number=lambda value: form.format(value).translate(swap))
    check(save("Date,A,B\n".replace(",", separator) + body))


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
        *("%d %b %Y", "%d-%b-%y", '"%B %d, %Y"', "%Y年%m月%d日", "%Y-%m-%d 00:00:00-05:00"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_date_spellings_in_either_order(save, form, step):
    lines = rows(day=lambda day: day.strftime(form)).splitlines()[::step]
    check(save("\n".join(["Date,A,B", *lines])))


@pytest.mark.parametrize(("first", "step"), [(45321, 1), (1706572800, 86400)])
def test_spreadsheet_and_unix_dates(save, first, step):
    check(save("Date,A,B\n" + rows(day=lambda day: str(first + step * (day - DAYS[0]).days))))


@pytest.mark.parametrize(
    "lines",
    [
        "A,B|1000,2.5|1250,2|625,3",
        "Rows:,3|A,B|1000,2.5|1250,2|625,3",
        ",A,B|0,1000,2.5|1,1250,2|2,625,3",
    ],
)
def test_no_dates(table, lines):
    check(table(lines), dates=None)


@pytest.mark.parametrize(
    ("lines", "dates"),
    [
        ("Year,A,B|2022,625,3|2021,1250,2|2020,1000,2.5", "2021-12-31 2022-12-31"),
        ("A,B,Fiscal year|625,3,2022|1250,2,2021|1000,2.5,2020", "2021-12-31 2022-12-31"),
        ("Jahr,A,B|2010,1000,2.5|2015,1250,2|2020,625,3", "2015-12-31 2020-12-31"),
        ("Year,Month,A,B|2022,2,625,3|2022,1,1250,2|2021,12,1000,2.5", "2022-01-01 2022-02-01"),
        ("Year,Quarter,A,B|2021,4,1000,2.5|2022,1,1250,2|2022,2,625,3", "2022-01-01 2022-04-01"),
        (
            "Year,Month,Day,A,B|2022,1,3,1000,2.5|2022,1,4,1250,2|2022,1,5,625,3",
            "2022-01-04 2022-01-05",
        ),
        (
            "year,ticker,price|2020,A,1000|2020,B,2.5|2021,A,1250|2021,B,2|2022,A,625|2022,B,3",
            "2021-12-31 2022-12-31",
        ),
    ],
)
def test_years_are_dates(table, lines, dates):
    assert "number the rows" not in check(table(lines), dates=tuple(dates.split())).describe()


def test_years_as_an_index():
    check(frame().set_axis([2020, 2021, 2022]), dates=("2021-12-31", "2022-12-31"))


def test_no_header(save, table):
    check(save(rows()), ("asset1", "asset2"))
    check(table("1000,2.5|1250,2|625,3"), ("asset1", "asset2"), None)


@pytest.mark.parametrize(
    "names",
    [
        ("7203", "6758"),
        ("NA", "T"),
        ("IDX", "DAY"),
        ("T Rowe Price", "Low"),
        ("Low Vol", "Gold Price"),
        ("LOW", "OPEN"),
        ("=1+1", "B"),
    ],
)
def test_assets_with_misleading_names_are_kept(save, names):
    check(save(f"Date,{','.join(names)}\n" + rows(number="{:g}".format)), names)


def test_an_asset_beside_another_one_s_quotes_is_kept(table):
    path = table("A.Open,A.Close,A.VWAP,SPY|9,10,9.5,20|9,11,9.7,30")
    market = read_market(path)
    assert (market.assets, market.relatives.tolist()) == (("A", "SPY"), [[1.1, 1.5]])


def test_one_asset_s_quotes(table):
    market = read_market(table("Open,High,Low,Close,Turnover|9,12,8,10,500|9,12,8,11,700"))
    assert market.relatives.tolist() == [[1.1]]


def test_long_rows_whose_dates_do_not_overlap(table):
    path = table(
        "date,ticker,close|2024-01-02,A,10|2024-01-03,A,11|2024-01-04,B,200|2024-01-05,B,300"
    )
    assert read_market(path).relatives.tolist() == [[1.1, 1], [1, 1], [1, 1.5]]


FRAMES = {
    "plain": frame(),
    "reversed": frame()[::-1],
    "date column": frame().reset_index(),
    "time zone": frame().tz_localize("UTC"),
    "periods": frame().to_period("D"),
    "nullable": frame().convert_dtypes(),
    "text": frame().astype(str),
    "fields over tickers": quotes(),
    "tickers over fields": quotes().swaplevel(axis=1),
    "two levels and a date column": quotes().reset_index(),
    "long": quotes().stack(future_stack=True),
}


@pytest.mark.parametrize("name", FRAMES)
def test_data_frames(name):
    before = FRAMES[name].copy()
    check(FRAMES[name])
    pd.testing.assert_frame_equal(FRAMES[name], before)


@pytest.mark.parametrize("index", [[5, 9, 2], [0.5, 1.5, 2.5], pd.Index([10, 20, 30], name="k")])
def test_an_index_is_never_an_asset(index):
    check(frame().set_axis(index), dates=None)


def test_every_column_of_an_array_is_an_asset():
    prices = np.column_stack([np.arange(1.0, 7), np.full(6, np.nan), np.full(6, 9)])
    market = read_market(prices)
    assert market.assets == ("asset1", "asset3")
    assert_allclose(market.relatives[:, 0], [2, 3 / 2, 4 / 3, 5 / 4, 6 / 5])


@pytest.mark.parametrize("source", [frame(), quotes()])
def test_workbooks(tmp_path, source):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"About": ["Closing prices"]}).to_excel(writer, sheet_name="Cover")
        source.to_excel(writer, sheet_name="Prices", startrow=2, startcol=1)
    assert "'Prices'" in check(tmp_path / "book.xlsx").describe()


def test_an_error_cell_in_a_workbook_is_not_a_gap(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "A"])
    for day, price in enumerate([10, "#DIV/0!", 12], 1):
        book.active.append([datetime(2024, 1, day), price])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="row 3, column 'A': '#DIV/0!'"):
        read_market(tmp_path / "book.xlsx")
