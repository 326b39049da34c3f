"""What an MPS file leaves to its reader: which objective, which set, and bounds that add up."""

from typing import NamedTuple

from jbarons.readers._text import listed

# A name is hidden from HiGHS's tokenizer in private-use characters, and restored in messages.
HIDE = {code: 0xE000 + code for code in range(0x20, 0x7F)}
SHOW = {hidden: code for code, hidden in HIDE.items()}
UNNAMED = "set".translate(HIDE)  # A set's name that no row has. HiGHS stumbles if one does.
# What each type of bound says of the lower and the upper side. True stands for the line's number.
_SIDES: dict[str, tuple[str | bool | None, str | bool | None]] = {
    **dict.fromkeys(("LO", "LI"), (True, None)),
    **dict.fromkeys(("UP", "UI", "SC", "SI"), (None, True)),
    "FX": (True, True),
    "FR": ("-1e30", "1e30"),
    "MI": ("-1e30", None),
    "PL": (None, "1e30"),
    "BV": ("0", "1"),
}


class Card(NamedTuple):
    """A line of data."""

    section: str
    words: list[str]


def settle(
    cards: dict[int, Card], objective: str | None
) -> tuple[dict[int, list[list[str]]], list[str]]:
    """Returns the lines that stand in each line's place, and notes of what is left out."""
    free = [w[1] for section, w in cards.values() if section == "ROWS" and w[0].upper() == "N"]
    if objective is not None and objective not in free:
        fault = f"OBJNAME is '{objective}', which is no N row; name one of {listed(free)}"
        raise ValueError(fault.translate(SHOW))
    objective = objective or next(iter(free), None)
    unused = dict.fromkeys(name for name in free if name != objective)
    columns = {words[0] for section, words in cards.values() if section == "COLUMNS"}
    kept: dict[int, list[list[str]]] = {}
    sets: dict[str, dict[str, None]] = {}
    bounds: dict[str, list[tuple[int, list[str]]]] = {}
    for k, (section, words) in cards.items():
        if section in ("RHS", "RANGES", "BOUNDS"):
            name, words = _without_set(section, words, columns)
            names = sets.setdefault(section, {})
            names |= {} if name == UNNAMED and names else {name: None}
            if name not in (UNNAMED, next(iter(names))):
                continue
        if section == "BOUNDS" and len(words) > 2:
            bounds.setdefault(words[2], []).append((k, words))
        if section in ("COLUMNS", "RHS", "RANGES") and unused and len(words) % 2:
            pairs = zip(words[1::2], words[2::2], strict=True)
            kept[k] = [[words[0], *pair] for pair in pairs if pair[0] not in unused]
            if section == "COLUMNS" and not kept[k]:  # The column must still be declared.
                kept[k] = [[words[0], str(objective), "0"]]
        elif not (section == "ROWS" and words[0].upper() == "N" and words[1] in unused):
            kept[k] = [words]
    for lines in bounds.values():
        if len(lines) > 1 and (merged := _merged([words for _, words in lines])):
            kept |= {k: [] for k, _ in lines} | {lines[0][0]: merged}
    notes = [f"the objective is row {objective}; other N rows left out: {listed(unused)}"]
    return kept, notes * bool(unused) + [
        f"the first set of {section} is used; left out: {listed([*names][1:])}"
        for section, names in sets.items()
        if len(names) > 1
    ]


def _without_set(section: str, words: list[str], columns: set[str]) -> tuple[str, list[str]]:
    """Returns the name of a line's set, which free form may omit, and the line with `UNNAMED`."""
    if section != "BOUNDS":
        named = len(words) % 2
        return words[0] if named else UNNAMED, [UNNAMED, *words[named:]]
    valued = True in _SIDES.get(words[0].upper(), (True,))
    named = len(words) > 3 or (len(words) == 3 and words[2] in columns and not valued)
    named = named or (len(words) == 3 and words[1] not in columns)
    return words[1] if named else UNNAMED, [words[0], UNNAMED, *words[1 + named :]]


def _merged(lines: list[list[str]]) -> list[list[str]]:
    """One column's bounds, where a later line overrides only the sides that it speaks of."""
    kinds = [words[0].upper() for words in lines]
    sides: list[str | None] = [None, None]
    for kind, words in zip(kinds, lines, strict=True):
        if kind not in _SIDES or (True in _SIDES[kind] and len(words) < 4):
            return []  # HiGHS says what is wrong with it.
        for k, side in enumerate(_SIDES[kind]):
            sides[k] = words[3] if side is True else side or sides[k]
    whole = not {"LI", "UI", "BV"}.isdisjoint(kinds)
    semi = next((kind for kind in kinds if kind in ("SC", "SI")), None)
    types = ("LI" if whole else "LO"), semi or ("UI" if whole else "UP")
    pairs = zip(types, sides, strict=True)
    return [[kind, *lines[0][1:3], side] for kind, side in pairs if side is not None]
