"""From text to cells: finding the separator, and splitting on it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from glmort.errors import DataError
from glmort.io.sheet import Sheet

# Spaces also occur inside labels, so they must win clearly.
_SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 1.0, " ": 0.7}
_FIGURE = re.compile(r"[-+]?[.,]?\d+(?:[.,'/:-]\d+|\s\d{3}\b)*(?:[eE][-+]?\d+)?[+%]?")
_DECLARED = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_SAMPLE_LINES = 300


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that holds anything, with the line on which it starts."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield start, cells
        start = reader.line_num + 1


def _score(lines: list[str], separator: str) -> float:
    """Count the digits that a separator leaves in whole figures, over rows of one width."""
    digits: Counter[int] = Counter()
    try:
        for _, cells in _split(lines, separator):
            figures = [cell for cell in cells if _FIGURE.fullmatch(cell)]
            digits[len(cells)] += sum(map(str.isdigit, "".join(figures)))
    except csv.Error:
        return 0
    del digits[1]
    return _SEPARATORS[separator] * max(digits.values(), default=0)


def split_text(text: str, name: str, notes: list[str]) -> Sheet:
    """Split text into cells on tabs, semicolons, bars, commas or runs of spaces."""
    lines = [line + "\n" for line in text.split("\n")]
    if declared := _DECLARED.fullmatch(lines[0]):
        separator, lines[0] = declared[1], "\n"
    else:
        sample = [line for line in lines[: 100 * _SAMPLE_LINES] if line.strip()][:_SAMPLE_LINES]
        separator = max(_SEPARATORS, key=lambda s: (_score(sample, s), s != " " and s in sample[0]))
    starts, rows = [], []
    try:
        for start, cells in _split(lines, separator):
            starts.append(start)
            rows.append(cells)
    except (csv.Error, ValueError) as error:
        raise DataError(
            f"{name}, line {starts[-1] + 1 if starts else 1}: a cell runs on without end. "
            "Look for a quotation mark that is not closed."
        ) from error
    if not rows:
        raise DataError(f"{name}: the file has only empty cells. Download or save it again.")
    return Sheet(name, rows, starts, separator, notes)
