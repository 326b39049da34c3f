"""A random market, in a random layout, locale and encoding, comes back the same or is refused."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from jbarons.readers import read_market

# Encodings, names of assets, and words for date, id, open, high, low, close and volume.
LANGUAGES = [
    ("cp1252", "Nestlé IBM LOW Ørsted", "Date Ticker Open High Low Close Volume"),
    ("cp1252", "Ålands Kone Nokia Sampo", "Päivä Tunnus Avaus Ylin Alin Päätös Vaihto"),
    ("cp1250", "ČEZ Erste Kofola Moneta", "Den Kód Zahájení Nejvýše Nejníže Závěr Objem"),
    ("cp1251", "Мотор Нафта Енерго Банк", "День Код Відкриття Макс Мін Закриття Обсяг"),
    ("cp932", "トヨタ自動車 ソニー 任天堂 日立", "日付 銘柄 始値 高値 安値 引値 出来高"),
]
# The separator, and the marks for thousands and for decimals.
LOCALES = [(",", "", "."), (",", ",", "."), (";", "", ","), (";", ".", ","), ("\t", " ", ",")]
FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y"]
LAYOUTS = ["wide", "fields", "long", "candles", "long candles", "returns", "per cent"]


def random_file(rng):
    """Returns a file's content, its kind, and the names, dates and relatives that it holds."""

    def pick(options):
        return options[rng.integers(len(options))]

    (code_page, names, words), (separator, *marks) = pick(LANGUAGES), pick(LOCALES)
    layout, (day, who, *fields) = pick(LAYOUTS), words.split()
    count = 1 if layout == "candles" else rng.integers(2, 5)
    names = names.split()[:count]
    if "long" in layout and rng.random() < 0.5:
        names = [str(10001 + 37 * k) for k in range(count)]
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=rng.integers(5000))
    days = pd.date_range(start, periods=pick([6, 12, 30, 50]), freq=pick(["B", "W", "MS", "QS"]))
    ticks = rng.normal(0, pick([0.001, 0.004, 0.01]), (len(days) * 10, count)).cumsum(axis=0)
    ticks = (10 ** rng.uniform(1, 4, count) * np.exp(ticks)).round(4).reshape(len(days), 10, count)
    closes, volumes = ticks[:, -1], rng.integers(10**3, 10**6, (len(days), count))
    candles = np.stack([ticks[:, 0], ticks.max(axis=1), ticks.min(axis=1), closes, volumes], -1)
    relatives, labels = closes[1:] / closes[:-1], list(days.strftime(pick(FORMS)))

    order = rng.permutation(5) if "candles" in layout else [3]
    header, fields = [[day, *names]], [fields[k] for k in order]
    if layout in ("returns", "per cent"):
        unit, digits = (1, 6) if layout == "returns" else (100, pick([2, 4]))
        values, labels = ((relatives - 1) * unit).round(digits), labels[1:]
        relatives = 1 + values / unit
        rows = [[label, *row] for label, row in zip(labels, values, strict=True)]
    elif "long" in layout:
        header = [[day, who, *fields]]
        rows = [[labels[t], names[k], *candles[t, k, order]] for t, k in np.ndindex(closes.shape)]
    elif layout == "candles":
        header, names = [[day, *fields]] * pick([0, 1]), None
        rows = [[label, *row] for label, row in zip(labels, candles[:, 0, order], strict=True)]
    else:
        header = [["", *names], [day, *fields * count]] if layout == "fields" else header
        rows = [[label, *row] for label, row in zip(labels, closes, strict=True)]

    def spell(cell):
        if isinstance(cell, str):
            return cell
        text = f"{cell:,.6f}".rstrip("0").rstrip(".")
        return text.translate({ord(","): marks[0], ord("."): marks[1]})

    lines = header + rows[:: pick([1, -1])]
    if header and rng.random() < 0.3:
        lines = [["First"], *lines, *pick([[["Source: none"]], [[], ["Second"], *lines[:-1]]])]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=pick(["\n", "\r\n"]))
    writer.writerows(map(spell, line) for line in lines)
    encoding = pick([code_page, "utf-8", "utf-8-sig", "utf-16"])
    kind = "returns" if layout in ("returns", "per cent") else "prices"
    dates = tuple(days.strftime("%Y-%m-%d")[1:])
    return text.getvalue().encode(encoding), kind, names, dates, relatives


@pytest.mark.parametrize("seed", range(4))
def test_a_market_comes_back_the_same_or_is_refused(save, seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(60):
        content, kind, names, dates, relatives = random_file(rng)
        try:
            market = read_market(save(content), kind)
        except ValueError as error:
            assert "--" in str(error)  # It names the option that settles it.
            refused += 1
            continue
        assert market.dates == dates, content
        if names and "--encoding" not in market.describe():
            assert sorted(market.assets) == sorted(names), content
        # A long table lists its assets as they first appear.
        assert any(np.allclose(market.relatives[:, ::k], relatives, 1e-12, 0) for k in (1, -1))
    assert refused <= 15
