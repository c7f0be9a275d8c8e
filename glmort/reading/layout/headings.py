"""What the rows of headings over a column say: its measure, its units and its labels."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import groupby

from glmort.reading.cells.sheet import Row
from glmort.reading.layout.blocks import Layout
from glmort.reading.layout.grid import Grid
from glmort.reading.layout.header import Header
from glmort.reading.layout.labels import UNISEX, is_margin
from glmort.reading.layout.names import (
    COMPANIONS,
    COUNTS,
    RATES,
    STATED,
    Meaning,
    meaning_of,
    qualities,
    units_in,
)


@dataclass
class Column:
    """A column, with any labels that its headings give to every figure in it."""

    index: int
    name: str
    meaning: Meaning
    keys: dict[str, str] = field(default_factory=dict)
    #: Whether its own name leaves open what it holds, and so may tell it from its neighbours.
    vague: bool = False

    @property
    def shown(self) -> str:
        """Its name, or its position if it has none."""
        return self.name or f"(unnamed {self.index + 1})"

    @property
    def role(self) -> str:
        """The measure or key that it holds, or "" for any other."""
        return self.meaning.role or ""

    @property
    def is_stated(self) -> bool:
        """Whether the user said what it holds."""
        return self.meaning.rank == STATED

    @property
    def identity(self) -> tuple[object, ...]:
        """What no two columns that are read may share."""
        return self.role, *sorted(self.keys.items())

    def become(self, role: str | None, **changes: object) -> None:
        """Take another role."""
        self.meaning = replace(self.meaning, role=role, **changes)  # type: ignore[arg-type]


@dataclass
class Level:
    """A row of headings, as it is written and with each label over all the columns it spans."""

    cells: list[str]
    spans: list[str]
    #: Whether no empty row parts it from the header, as one often does a title.
    near: bool


def _spans(cells: list[str], row: Row, layout: Layout, spacers: list[bool]) -> list[str]:
    """Spread each label over its merged cells, its panel, or the empty cells on its right."""
    spans, carried = [], ""
    for cell in cells:
        carried = "" if meaning_of(cell).role == "age" else cell or carried
        spans.append(carried)
    for spacer, run in groupby(range(len(cells)), spacers.__getitem__):
        panel = list(run)
        written = [cells[i] for i in panel if cells[i]]
        if any(spacers) and not spacer and len(written) == 1 and spans[panel[-1]]:
            spans[panel[0] : panel[-1] + 1] = written * len(panel)
    for first, last, left, right in layout.sheet.merged:
        if first <= row.line <= last and right > left >= layout.left:
            beyond = range(right + 1 - layout.left, len(cells))
            for i in beyond[: next((n for n, i in enumerate(beyond) if cells[i]), None)]:
                spans[i] = ""
    return spans


def levels_of(layout: Layout, header: Header, grid: Grid) -> list[Level]:
    """Return the other rows of headings, the nearest first."""
    width, levels = len(header.row.cells), []
    spacers = [not (cell or grid.distinct(i)) for i, cell in enumerate(header.row.cells)]
    for rows in (header.below, header.above):
        for count, row in enumerate(rows, 1):
            if layout.sheet.separator != " " or len(row.cells) == width:
                cells = (row.cells + [""] * width)[:width]
                near = abs(row.line - header.row.line) <= count
                levels.append(Level(cells, _spans(cells, row, layout, spacers), near))
    return levels


def name_from_above(columns: list[Column], levels: list[Level]) -> None:
    """Give columns of numbers the measure and the units that another row of headings names."""
    names_itself = any(c.meaning.is_named and c.role != "rate" and not c.is_stated for c in columns)
    for level in levels:
        # What stands over every column alike is a title, and one known word among many is chance.
        spans = {level.spans[column.index] for column in columns}
        known = [meaning_of(span).role is not None for span in spans if span]
        varies = len(spans) > 1 and 2 * sum(known) > len(known)
        for column in columns:
            own, over = column.meaning, meaning_of(level.spans[column.index])
            vague = own.role in (None, "value") and not (own.scale < 1 and over.role in COUNTS)
            vague |= own.role == "rate" and over.role in RATES
            names = over.is_named or over.role in (*COMPANIONS, "derived")
            if varies and vague and names and not (names_itself or column.is_stated):
                scale = own.scale if own.scale != 1 else over.scale
                column.meaning = replace(over, scale=scale, sex=own.sex, year=own.year)
                column.vague = own.role is None
            elif level.near and own.scale == 1:
                scale, rest = units_in(level.cells[column.index])
                scale = 1 if scale > 1 and own.role in RATES else scale
                if scale != 1 and meaning_of(rest.strip(" ()[]") or "value").role in (
                    "value",
                    "rate",
                ):
                    column.become(own.role, scale=scale)


def _repeats(columns: list[Column]) -> bool:
    return len({column.identity for column in columns}) < len(columns)


def _add_sex_and_year(columns: list[Column], level: Level) -> None:
    spans = [level.spans[column.index] for column in columns]
    for part, name in enumerate(("sex", "year")):
        values = [qualities(span)[part] for span in spans]
        if name == "sex" and any(values):
            values = [UNISEX if is_margin(s) else v for s, v in zip(spans, values, strict=True)]
        whole = all(value or is_margin(span) for span, value in zip(spans, values, strict=True))
        if len(set(values)) > 1 and ((whole and level.near) or _repeats(columns)):
            for column, value in zip(columns, values, strict=True):
                if value:
                    column.keys.setdefault(name, value)


def _add_group(columns: list[Column], words: list[str]) -> None:
    """Add words to the label `group`, if they tell apart columns that are otherwise alike."""
    pairs = {(column.identity, word) for column, word in zip(columns, words, strict=True)}
    if len(pairs) > len({column.identity for column in columns}):
        for column, word in zip(columns, words, strict=True):
            column.keys["group"] = ", ".join(filter(None, [word, column.keys.get("group")]))


def label_columns(columns: list[Column], levels: list[Level]) -> None:
    """Give columns of figures the labels that tell them apart."""
    for column in columns:
        own = qualities(column.name) if column.vague else (column.meaning.sex, column.meaning.year)
        column.keys |= {name: v for name, v in zip(("sex", "year"), own, strict=False) if v}
    if any(column.name.casefold().startswith(("qy", "ly")) for column in columns):
        for column in columns:  # In German usage, x is a man's age and y a woman's.
            if column.name.casefold().startswith(("qx", "lx")):
                column.keys.setdefault("sex", "male")
    for level in levels:
        _add_sex_and_year(columns, level)
    _add_group(columns, [qualities(column.name)[2] * column.vague for column in columns])
    for level in levels:
        _add_group(columns, [qualities(level.spans[column.index])[2] for column in columns])
    unnamed = [column for column in columns if column.role == "value" and not column.vague]
    if _repeats(unnamed) and len(set(Counter(c.identity for c in unnamed).values())) == 1:
        seen: Counter[object] = Counter()
        for column in unnamed:  # The same run of ages or years twice: deaths, and then rates.
            seen[column.identity] += 1
            column.keys["panel"] = str(seen[column.identity])
