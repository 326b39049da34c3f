"""What the values themselves decide: candles, per cent, the order of day and month, and layouts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jbarons.readers import read_market


def candles(seed=0, days=60, gap=0.3):
    """Opens, highs, lows, closes and volumes, under names of no language."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, 0.004, (days, 12))
    steps[:, 0] *= 3 * gap
    path = rng.uniform(20, 200) * np.exp(steps.cumsum()).reshape(steps.shape)
    fields = [path[:, 0], path.max(axis=1), path.min(axis=1), path[:, -1]]
    frame = pd.DataFrame(np.transpose(fields).round(3), columns=["oo", "hh", "ll", "cc"])
    frame["vv"] = rng.integers(10**4, 10**5, days)
    return frame.set_axis(pd.bdate_range("2023-01-02", periods=days, name="dd"))


def ratios(prices):
    prices = np.reshape(np.asarray(prices, float), (len(prices), -1))
    return prices[1:] / prices[:-1]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("order", ["ohlcv", "chlov", "ochl", "vlcho", "lhoc", "hlcv"])
def test_candles_in_any_order(save, order, step, header):
    frame = candles()[[2 * letter for letter in order]]
    market = read_market(save(frame[::step].to_csv(header=header)))
    assert_allclose(market.relatives, ratios(frame.cc))
    assert market.assets == (("cc",) if header else ("asset1",))
    assert "is the close" in market.describe() and "dropped" in market.describe()


def test_candles_in_memory():
    for source in (candles(), candles().to_numpy()):
        assert_allclose(read_market(source).relatives, ratios(candles().cc))


def test_candles_among_a_vendor_s_other_fields(save):
    frame = candles()
    frame.insert(0, "before", frame.cc.shift().bfill())
    frame["mean"] = (frame.hh + frame.ll + frame.cc) / 3
    frame["move"] = frame.cc.pct_change().map("{:.2%}".format)
    frame["worth"] = frame.cc * 1e6
    frame["vv"] = (frame.vv / 1000).map("{:.1f}K".format)
    frame.loc[frame.index[7], "hh"] -= 2  # A bad quote.
    assert_allclose(read_market(save(frame.to_csv())).relatives, ratios(frame.cc))


@pytest.mark.parametrize("form", ["stacked", "by field", "flat", "long"])
def test_the_candles_of_several_assets(save, form):
    frames = {"PKO": candles(1), "KGH": candles(2), "CDR": candles(3)}
    wide = pd.concat(frames, axis=1)
    source = {
        "stacked": wide,
        "by field": wide.swaplevel(axis=1).sort_index(axis=1),
        "flat": wide.set_axis(["_".join(name) for name in wide], axis=1),
        "long": pd.concat(frames, names=["who"]),
    }[form]
    market = read_market(save(source.to_csv()))
    assert sorted(market.assets) == sorted(frames)
    assert_allclose(market.relatives, np.hstack([ratios(frames[a].cc) for a in market.assets]))


def test_a_close_that_cannot_be_told_from_the_open_is_asked_for(save):
    frame = candles()
    frame["oo"] = frame.cc * np.random.default_rng(0).lognormal(0, 0.002, len(frame))
    frame["hh"], frame["ll"] = frame[["oo", "cc"]].max(axis=1), frame[["oo", "cc"]].min(axis=1)
    path = save(frame[["hh", "ll", "cc", "oo", "vv"]].to_csv())
    with pytest.raises(ValueError, match=r"cannot be told from the open.*--columns.*columns="):
        read_market(path)
    names = ["date", "high", "low", "close", "open", "volume"]
    for options in ({"columns": "cc"}, {"columns": [4]}, {"names": names}):
        assert_allclose(read_market(path, **options).relatives, ratios(frame.cc))


@pytest.mark.parametrize("days", [30, 250])
def test_assets_that_bound_each_other_are_no_candles(days):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        returns = rng.normal(0, 0.01, (days, 1)) + rng.normal(0, 0.005, (days, 4))
        for levels in ([50, 90, 20, 51], [100] * 4):
            prices = levels * np.exp(returns.cumsum(axis=0))
            assert_allclose(read_market(prices).relatives, ratios(prices))


@pytest.mark.parametrize(
    "names", [False, ["Eröffnung", "Hoch", "Tief", "Schluss", "Adj. Schluss", "Volumen"]]
)
def test_an_adjusted_close_is_used(save, names):
    frame = candles()
    frame.insert(4, "aa", frame.cc * np.where(np.arange(len(frame)) < 30, 0.97, 1))
    market = read_market(save(frame.to_csv(header=names)))
    assert_allclose(market.relatives, ratios(frame.aa))
    assert "the adjusted close" in market.describe()


def test_a_field_that_is_known_in_part_does_not_decide():
    names = ["OPEN_PRC", "HIGH_1", "LOW_1", "TRDPRC_1", "ACVOL_UNS"]
    assert read_market(candles().set_axis(names, axis=1)).assets == ("TRDPRC_1",)


def test_candles_at_one_level_are_all_found():
    frames = [candles(seed).iloc[:, :4] for seed in range(5)]
    frames = [100 * frame / frame.cc.mean() for frame in frames]
    market = read_market(np.hstack(frames))
    assert_allclose(market.relatives, np.hstack([ratios(frame.cc) for frame in frames]))


def test_candles_among_many_assets_are_asked_about():
    others = [candles(seed).cc for seed in range(1, 10)]
    with pytest.raises(ValueError, match=r"look like candles.*--columns"):
        read_market(np.column_stack([candles(), *others]))


@pytest.mark.parametrize("days", [6, 60])
def test_a_volume_beside_a_close_is_no_asset(days):
    with pytest.raises(ValueError, match=r"'vv' jumps.*--columns"):
        read_market(candles(days=days)[["cc", "vv"]])
    assert read_market(candles()[["cc", "vv"]], check_kind=False).assets == ("cc", "vv")


@pytest.mark.parametrize("form", ["{}{}", "{1}{0}", "{}_{}", "EURUSD {} {}", "{1} ({0})"])
@pytest.mark.parametrize("fields", ["Open High Low Close", "open high low close", "Close"])
@pytest.mark.parametrize("spread", [1e-4, 1e-2])
def test_the_closes_of_bid_and_ask_are_offered(form, fields, spread):
    for seed in range(4):
        bid = candles(seed).iloc[:, 4 - len(fields.split()) : 4]
        ask = bid * (1 + spread * np.random.default_rng(seed).uniform(0.5, 1.5, bid.shape))
        names = [form.format(side, field) for side in ("Bid", "Ask") for field in fields.split()]
        frame = pd.concat([bid, ask], axis=1).set_axis(names, axis=1)
        closes = [name for name in names if "close" in name.lower()]
        with pytest.raises(ValueError, match="--columns") as caught:
            read_market(frame)
        assert all(name in str(caught.value) for name in closes)
        assert_allclose(read_market(frame, columns=closes[1]).relatives, ratios(ask.cc))


@pytest.mark.parametrize("days", [2, 5, 60])
def test_names_that_run_together_decide_before_values(days):
    # By their values alone, the open would be taken for the close.
    frame = candles(days=days)[["cc", "hh", "ll", "oo"]]
    frame = frame.set_axis(["MidOpen", "MidHigh", "MidLow", "MidClose"], axis=1)
    market = read_market(frame)
    assert market.assets == ("MidClose",)
    assert_allclose(market.relatives, ratios(frame.MidClose))


def test_a_previous_close_is_no_asset():
    names = ["Open Price", "High Price", "Low Price", "Close Price", "Prev Close"]
    assert read_market(candles().set_axis(names, axis=1)).assets == ("Close Price",)


def test_columns_by_name_field_ticker_or_number():
    fields = ["Open", "High", "Low", "Close", "Volume"]
    frames = {t: candles(k).set_axis(fields, axis=1) for k, t in enumerate("ABC")}
    wide = pd.concat(frames, axis=1)
    for columns, assets, used in [
        (["C", "A"], ("C", "A"), [("C", "Close"), ("A", "Close")]),
        ("Open", ("A", "B", "C"), [(t, "Open") for t in "ABC"]),
        (["B Low", 2], ("B Low", "A High"), [("B", "Low"), ("A", "High")]),
    ]:
        market = read_market(wide, columns=columns)
        assert market.assets == assets
        assert_allclose(market.relatives, ratios(wide[used]))
    with pytest.raises(ValueError, match=r"'D'.*1 \(A Open\)"):
        read_market(wide, columns="D")
    with pytest.raises(ValueError, match=r"16 columns.*--names"):
        read_market(wide, names=["a"])


def returns(scale, mean=0.0, digits=6, freq="B"):
    values = np.random.default_rng(0).normal(mean, scale, (60, 3)).round(digits)
    return pd.DataFrame(values, pd.date_range("2019-01-01", periods=60, freq=freq), [*"ABC"])


@pytest.mark.parametrize(
    "frame",
    [
        returns(0.2),
        returns(0.06),
        returns(0.01, digits=2),
        returns(0.002, 0.015),
        returns(0.02, 0.15, freq="MS"),
        returns(0.02).add_suffix(" (%)"),
        returns(0.02).add_suffix("_pct"),
        returns(0.5, 3, freq="YS"),
    ],
    ids=["bonds", "notes", "two decimals", "daily bills", "monthly bills", "%", "pct", "yearly"],
)
def test_quiet_returns_in_per_cent_are_asked_about(frame):
    with pytest.raises(ValueError, match=r"--percent.*percent=True"):
        read_market(frame, "returns")
    assert_allclose(read_market(frame, "returns", percent=True).relatives, 1 + frame / 100)


@pytest.mark.parametrize(("scale", "freq"), [(0.001, "B"), (0.03, "B"), (0.1, "MS"), (0.2, "YS")])
def test_fractions_are_read_with_a_note(scale, freq):
    market = read_market(returns(scale, freq=freq), "returns")
    assert_allclose(market.relatives, 1 + returns(scale))
    assert "read as fractions" in market.describe()


def test_the_unit_can_be_stated():
    assert_allclose(read_market(returns(0.2), "returns", percent=False).relatives, 1 + returns(0.2))
    with pytest.raises(ValueError, match="over 100%"):
        read_market(returns(2), "returns", percent=False)
    mixed = read_market([["2%", 3], ["-1%", -4]], "returns", percent=True)
    assert_allclose(mixed.relatives, [[1.02, 1.03], [0.99, 0.96]])


@pytest.mark.parametrize("code", [-99.99, -999, -9999, "ND", "#N/A Field Not Applicable", ".."])
@pytest.mark.parametrize(("scale", "unit"), [(2, 100), (0.02, 1)])
def test_codes_for_a_missing_value(save, code, scale, unit):
    frame, expected = returns(scale).astype(object), 1 + returns(scale).to_numpy() / unit
    frame.iloc[:5, 1], expected[:5, 1] = code, 1
    market = read_market(save(frame.to_csv()), "returns")
    assert_allclose(market.relatives, expected)
    assert "listed late" in market.describe()


def dated(save, days, form):
    lines = [f"{day:{form}},{100 + k}" for k, day in enumerate(days)]
    return save("\n".join(["Date,A", *lines]))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2019-01-01", periods=30, freq="MS"),
        pd.date_range("2019-01-01", periods=30, freq="MS").delete(7)[::-1],
        pd.date_range("2019-01-01", periods=20, freq="BMS"),
        pd.date_range("2019-01-01", periods=4, freq="QS"),
        pd.date_range("2019-01-01", periods=9, freq="QS"),
        pd.bdate_range("2024-01-02", "2024-01-12"),
    ],
    ids=["monthly", "a month missing", "first weekdays", "one year", "quarterly", "weekdays"],
)
def test_order_and_spacing_tell_day_from_month(save, days, form):
    market = read_market(dated(save, days, form))
    assert market.dates == tuple(days.sort_values().strftime("%Y-%m-%d")[1:])
    assert "order and spacing" in market.describe()


@pytest.mark.parametrize("freq", ["MS", "D", "YS-FEB"])
def test_dates_that_are_as_plausible_either_way_are_asked_about(save, freq):
    days = pd.date_range("2019-01-01", periods=12, freq=freq)
    with pytest.raises(ValueError, match=r"row \d.*--monthfirst.*dayfirst=False"):
        read_market(dated(save, days, "%m/%d/%Y"))
    market = read_market(dated(save, days, "%m/%d/%Y"), dayfirst=False)
    assert market.dates[-1] == f"{days[-1]:%Y-%m-%d}"


TABLES = (
    "Notes on 2 tables||Closing|,A,B|202001,10,20|202002,11,30||"
    "Opening|,A,B|202001,10,20|202002,12,10||Yearly|,C|2020,10|2021,13||The end"
)


def test_one_of_several_tables_is_chosen(table):
    path = table(TABLES)
    for wanted, expected in [(None, [1.1, 1.5]), (2, [1.2, 0.5]), ("yearly", [1.3])]:
        market = read_market(path, table=wanted)
        assert_allclose(market.relatives, [expected])
        assert "1 (Closing), 2 (Opening), 3 (Yearly)" in market.describe()
    with pytest.raises(ValueError, match=r"no table '4'.*3 \(Yearly\).*table="):
        read_market(path, table=4)


def test_a_heading_on_each_page_starts_no_table(table):
    pages = "Prices|Date,A|2024-01-02,10|2024-01-03,20||Prices|Date,A|2024-01-04,30|2024-01-05,15"
    assert read_market(table(pages)).relatives.tolist() == [[2], [1.5], [0.5]]


def test_a_sheet_is_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        for k, name in enumerate(["Old prices", "prices", "1999"]):
            pd.DataFrame({"A": [10, 20 + 10 * k]}).to_excel(writer, sheet_name=name, index=False)
    for wanted, expected in [(None, 2), ("prices", 3), (2, 3), (1999, 4)]:
        assert read_market(tmp_path / "book.xlsx", table=wanted).relatives == [[expected]]


@pytest.mark.parametrize("names", [["kod", "dzien", "kurs", "obrot"], False])
@pytest.mark.parametrize("by_date", [True, False])
def test_long_tables_with_numeric_ids(save, names, by_date):
    frames = {7203: candles(1), 6758: candles(2)[5:]}
    long = pd.concat(frames)[["cc", "vv"]].reset_index()
    long = long.sort_values("dd", kind="stable") if by_date else long
    market = read_market(save(long.to_csv(header=names, index=False)))
    assert market.assets == ("7203", "6758")
    assert_allclose(
        market.relatives[5:], ratios(np.transpose([frames[7203].cc[5:], frames[6758].cc]))
    )


@pytest.mark.parametrize(
    "lines",
    [
        "permno,yyyymm,prc|"
        + "|".join(
            f"{k},20200{t},{k // 10000 * 2**t}" for k in (10001, 20002) for t in range(1, 6)
        ),
        "secid,date,price|"
        + "|".join(f"10001,2020-01-0{t},{2**t}" for t in range(1, 6))
        + "|20002,2020-01-01,3",
    ],
    ids=["months", "few shared dates"],
)
def test_ids_are_never_assets(table, lines):
    market = read_market(table(lines))
    assert (market.assets, market.relatives[:, 0].tolist()) == (("10001", "20002"), [2] * 4)


def test_ids_without_dates_are_refused(table):
    with pytest.raises(ValueError, match=r"row 2, column 'id'.*no dates"):
        read_market(table("id,price|7,10|7,11|8,200|8,300"))


def test_tables_parted_by_spaces(table):
    lines = "Weighted -- Monthly|     Food  Beer|202001  1.5  -2.5|202002  0.5  1.0"
    market = read_market(table(lines), "returns", percent=True)
    assert (market.assets, market.dates) == (("Food", "Beer"), ("2020-01-01", "2020-02-01"))
    assert_allclose(market.relatives, [[1.015, 0.975], [1.005, 1.01]])


def test_crsp_s_conventions(table):
    path = table(
        "PERMNO,date,SICCD,PRC,RET|10001,20230313,4920,20,C|10001,20230314,4920,-21,0.05|"
        "10001,20230315,4920,0,-66|10002,20230314,6020,50,B|10002,20230315,6020,49,-0.02"
    )
    for kind in ("prices", "returns"):
        market = read_market(path, kind)
        assert market.assets == ("10001", "10002") and "missing" in market.describe()
        assert_allclose(market.relatives, [[1.05, 1], [1, 0.98]])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",A,B|,Last Price,Last Price|Dates,PX_LAST,PX_LAST", "{0},{1},{2}"),
        ("Start,1/1/2024||,A,B|Dzien,Kurs,Kurs", "{0},{1},{2}"),
        (",A,B|,Last Price,NAV|Dates,PX_LAST,FUND_NET_ASSET_VAL", "{0},{1},{2}"),
        (",A,,B,|Dates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME", "{0},{1},500,{2},700"),
        ("A,,,B,|Date,PX_LAST,,Date,PX_LAST", "{0},{1},,{0},{2}"),
    ],
)
def test_names_above_fields(table, header, row):
    lines = [row.format("2024-01-02", 10, 20), row.format("2024-01-03", 11, 30)]
    market = read_market(table("|".join([header, *lines])))
    assert (market.assets, market.relatives.tolist()) == (("A", "B"), [[1.1, 1.5]])


@pytest.mark.parametrize(
    ("name", "options", "assets", "wealth"),
    [
        ("candles_polish", {}, ("Zamkniecie",), 0.881875),
        ("candles_no_header", {}, ("asset1",), 0.992149),
        ("returns_in_per_cent", {"kind": "returns", "percent": True}, None, 0.990471),
        ("returns_several_tables", {"kind": "returns"}, ("Food", "Steel", "Chips"), 0.917340),
        ("long_numeric_ids", {}, ("10001", "10002"), 0.938501),
        ("names_above_fields", {}, ("AAA US Equity", "BBB US Equity"), None),
    ],
)
def test_sample_files(data, name, options, assets, wealth):
    market = read_market(data / "files" / f"{name}.csv", **options)
    assert assets in (None, market.assets)
    assert wealth in (None, round(market.relatives.mean(axis=1).prod(), 6))


def test_sample_of_monthly_dates(data):
    dates = read_market(data / "files" / "monthly_us_dates.csv").dates
    assert dates == tuple(pd.date_range("2019-02", periods=35, freq="MS").strftime("%Y-%m-%d"))


@pytest.mark.parametrize("factor", [0.27, 0.5, 2 / 3, 10])
def test_a_split_is_noted(factor):
    prices = (1 + returns(0.02)).cumprod() * [20, 50, 90]
    assert "split" not in read_market(prices).describe()
    prices.iloc[30:, 1] *= factor
    (note,) = read_market(prices).notes
    assert "split" in note and "B ×" in note and f"{prices.index[30]:%Y-%m-%d}" in note


def test_the_usual_moves_of_a_wild_asset_are_no_splits():
    assert not read_market(np.exp(returns(0.3, freq="YS")), "relatives").notes


@pytest.mark.parametrize(
    "frame", [returns(0.015, 0.015, 4), returns(0.02, 0, 4).add_prefix("Money market ")]
)
def test_very_quiet_returns_in_per_cent_are_asked_about(frame):
    with pytest.raises(ValueError, match="--percent"):
        read_market(frame, "returns")


@pytest.mark.parametrize("days", [8, 100])
@pytest.mark.parametrize("order", [["oo", "cc"], ["cc", "oo"]])
def test_opens_and_closes_alone_are_asked_about(days, order):
    frame = candles(days=days)[order]
    with pytest.raises(ValueError, match=r"opens \(oo\) and closes \(cc\).*--columns"):
        read_market(frame)
    assert_allclose(read_market(frame, columns="cc").relatives, ratios(frame.cc))


@pytest.mark.parametrize("order", ["ohlc", "chlo", "hlc"])
def test_a_few_rows_of_candles_never_pass_for_assets(order):
    for seed in range(10):
        frame = candles(seed, days=5)
        try:
            market = read_market(frame[[2 * letter for letter in order]].to_numpy())
        except ValueError as error:
            assert "--columns" in str(error)
        else:
            assert_allclose(market.relatives, ratios(frame.cc))


@pytest.mark.parametrize("kind", ["prices", "returns"])
@pytest.mark.parametrize(
    ("names", "refused"),
    [
        ("CLOSE OPEN MSFT", True),
        ("AAPL Price Volume", True),
        ("Gold Close Vol", True),
        ("AAPL MSFT VOLUME", False),
        ("DATE LOW OPEN", False),
    ],
)
def test_assets_named_like_fields(names, refused, kind):
    frame = returns(0.01).set_axis(names.split(), axis=1)
    frame = frame if kind == "returns" else (1 + frame).cumprod() * [20, 50, 90]
    if refused:
        with pytest.raises(ValueError, match=r"named like fields.*--no-kind-check"):
            read_market(frame, kind)
    assert read_market(frame, kind, check_kind=not refused).assets == tuple(names.split())


def test_when_each_asset_is_listed():
    nan = np.nan
    market = read_market([[10, nan, 5, 7, 3], [11, 20, 6, nan, 0], [12, 21, nan, 8, 0]])
    assert market.listed.T.tolist() == [[1, 1, 1], [0, 1, 1], [1, 0, 0], [1, 1, 1], [1, 0, 0]]
    assert len(market) == 5 and market._replace(kind="returns").listed is market.listed
    market = read_market([[nan, 1.1], [0.9, nan]], "relatives")
    assert market.listed.T.tolist() == [[0, 1, 1], [1, 0, 0]]
