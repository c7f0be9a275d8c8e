"""Finding the pieces of an experience in a file."""

from collections.abc import Sequence

from glmort._text import listed
from glmort.errors import DataError, PublishedTableError
from glmort.io.cells.sheet import Sheet
from glmort.io.cells.source import SheetChoice, choose_sheets
from glmort.io.layout.blocks import Layout, find_blocks
from glmort.io.layout.names import RATES
from glmort.io.layout.pieces import Piece, Reading, pieces_of
from glmort.io.records.fields import names_records
from glmort.io.tables.soa_rows import is_soa


def needed_measures(present: set[str]) -> set[str]:
    """Keep deaths and exposure; and one kind of rate, if either is lacking."""
    counts = present & {"deaths", "exposure"}
    if len(counts) == 2:
        return counts
    return (counts | set([rate for rate in RATES if rate in present][:1])) or present & {"value"}


def column_names(layout: Layout) -> list[str]:
    """Return the names in the header, or in the first row if none was recognised."""
    header = layout.blocks[0].header if layout.blocks else layout.header
    rows = [header.row] if header else layout.opening[:1]
    return [cell for row in rows for cell in row.cells if cell]


def _nothing_found(layout: Layout) -> DataError:
    name, columns = layout.sheet.name, column_names(layout)
    if not columns:
        return DataError(f"{name}: the sheet is empty. Choose another.")
    header = layout.header
    if header and not layout.blocks and header.meanings[header.key].role == "age":
        return DataError(f"{name}: there are no rows of data with an age. Give at least one.")
    lacks = "deaths, exposure or rates" if layout.blocks else "age"
    shown = "the columns are" if header else "the first row has"
    return DataError(
        f"{name}: there is no column of {lacks}; {shown} {listed(columns)}. Add a header, or say "
        'which column is which, as columns={"age": "A", "deaths": "D", "exposure": "E"} '
        "(--column age=A)."
    )


def _refuse_other_contents(layout: Layout, pieces: list[Piece]) -> None:
    for piece in pieces:
        title, name = piece.hints.hmd, piece.sheet.name
        by_sex = {name for name, _ in piece.columns} >= {"Year", "Age", "Female, Male"}
        says = title["content"].lower() if title else piece.hints.named_by.lower() * by_sex
        if "population" in says:
            raise DataError(
                f"{name}: this is a population file, which counts people on 1 January and is not "
                "exposure to risk. Download the HMD's Exposures file instead."
            )
        if title and "value" in piece.measures:
            raise DataError(f"{name}: this holds {says}. Give deaths or rates, and exposures.")


def _pieces(layout: Layout, reading: Reading) -> list[Piece]:
    if is_soa(layout.opening):
        raise PublishedTableError(
            f"{layout.sheet.name}: this is a published table. Open it with glmort.read_table."
        )
    name, columns = layout.sheet.name, column_names(layout)
    if names_records(columns) and not any(
        m.role in ("exposure", *RATES) for m in reading.names.meanings(columns)
    ):
        raise DataError(
            f"{name}: these are records of single lives. Turn them into exposure with "
            "glmort.read_records (glmort exposure)."
        )
    pieces = pieces_of(layout, reading)
    _refuse_other_contents(layout, pieces)
    for piece in pieces[:1]:
        piece.notes = [*layout.sheet.notes, *layout.notes(), *piece.notes]
    return pieces


def _unchosen(layouts: list[Layout], reading: Reading) -> list[Piece]:
    """Return the pieces of the one sheet with an experience, or of two that make one."""
    candidates = [each for each in layouts if any(block.header.figures for block in each.blocks)]
    if len(candidates) < 2:
        layout = next(
            iter(candidates), max(layouts, key=lambda each: (bool(each.header), bool(each.opening)))
        )
        if pieces := _pieces(layout, reading):
            return pieces
        raise _nothing_found(layout)
    found = [pieces for each in candidates if (pieces := _pieces(each, reading))]
    kinds = [{measure for piece in pieces for measure in piece.measures} for pieces in found]
    whole = [pieces for pieces, kind in zip(found, kinds, strict=True) if len(kind) > 1]
    if len(whole) == 1 and not any("deaths" in kind for kind in kinds if len(kind) == 1):
        return whole[0]
    if len(found) == 2 and not whole and (kinds[0] != kinds[1] or kinds[0] == {"value"}):
        return [*found[0], *found[1]]
    life_tables = all(kind <= set(RATES) for kind in kinds)
    raise (PublishedTableError if life_tables else DataError)(
        f"{layouts[0].sheet.file}: several sheets hold tables. Choose one or more with sheet= "
        f"(--sheet) from: {listed((each.sheet.tab for each in candidates), 50)}."
    )


def pieces_in(
    sheets: list[Sheet], wanted: Sequence[SheetChoice], reading: Reading
) -> tuple[list[Piece], list[str]]:
    """Return the pieces in a file's chosen sheets, and the names of their columns."""
    chosen = choose_sheets(sheets, wanted) if wanted else sheets
    layouts = [find_blocks(sheet, reading.names) for sheet in chosen]
    if not layouts:
        raise DataError("The workbook has no worksheet. Check the file.")
    if wanted:
        pieces = [piece for layout in layouts for piece in _unchosen([layout], reading)]
    else:
        pieces = _unchosen(layouts, reading)
        used = {piece.sheet.tab for piece in pieces}
        if unused := [
            each.sheet.tab for each in layouts if each.opening and each.sheet.tab not in used
        ]:
            pieces[0].notes.append(
                f"Left out the other sheets of {sheets[0].file}: {listed(unused)}."
            )
    return pieces, [name for layout in layouts for name in column_names(layout)]
