"""Finding the pieces of an experience in a file."""

from dataclasses import replace

from glmort._text import listed
from glmort.errors import DataError, PublishedTableError
from glmort.reading.cells.numbers import is_figure
from glmort.reading.cells.sheet import Sheet
from glmort.reading.layout.blocks import Layout
from glmort.reading.layout.fields import names_records
from glmort.reading.layout.header import meanings_of
from glmort.reading.layout.ledger import Ledger
from glmort.reading.layout.names import RATES
from glmort.reading.layout.pieces import Piece, pieces_of
from glmort.reading.layout.request import Request, opening_of
from glmort.reading.layout.sheets import layouts_of, shown_or_hidden
from glmort.reading.layout.titles import is_soa


def life_table_error(name: str) -> PublishedTableError:
    """Return the refusal of survivors, or of another published table."""
    return PublishedTableError(
        f"{name}: this is a published table, with no deaths or exposure. Open it with"
        " glmort.read_table, or say what its figures are with columns= (--column)."
    )


def _nothing_found(layout: Layout) -> DataError:
    name, columns, header = layout.sheet.name, layout.names, layout.header
    if not columns:
        return DataError(f"{name}: the sheet is empty. Choose another with sheet= (--sheet).")
    if header and not layout.blocks and header.meanings[header.key].role == "age":
        return DataError(f"{name}: there are no rows of data with an age. Give at least one.")
    lacks = "deaths, exposure or rates" if layout.blocks else "age"
    shown = "the columns are" if header else "the first row has"
    return DataError(
        f"{name}: there is no column of {lacks}; {shown} {listed(columns)}. Say which is which,"
        ' by name or letter, as columns={"age": "A", "deaths": "B", "exposure": "C"} (--column'
        " age=A). A life table opens with glmort.read_table."
    )


def _refuse_other_contents(pieces: list[Piece]) -> None:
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
        if piece.measures == ["l"]:
            raise life_table_error(name)


def _layouts(sheet: Sheet, request: Request) -> list[Layout]:
    """Return a sheet's layouts, unless its first rows show that it is for another reader."""
    sheet, opening = opening_of(sheet)
    if is_soa(opening):
        raise life_table_error(sheet.name)
    for _, cells in opening[:10]:
        if names_records(cells) and not (request.choices.by_place or any(map(is_figure, cells))):
            roles = {each.role for each in meanings_of(cells, request.choices.given(cells))}
            if roles.isdisjoint(("exposure", *RATES)):
                raise DataError(
                    f"{sheet.name}: these are records of single lives. Turn them into exposure"
                    " with glmort.read_records (glmort exposure)."
                )
    return layouts_of(sheet, request)


def _one_or_a_pair(sheets: list[list[Layout]], request: Request) -> list[Piece]:
    """Return the pieces of the one sheet with an experience, or of two that make one."""
    filled = [layouts for layouts in sheets if any(layout.blocks for layout in layouts)]
    found = [pieces for layouts in filled if (pieces := pieces_of(layouts, request))]
    if not found:
        layouts = [layout for layouts in filled or sheets for layout in layouts]
        raise _nothing_found(max(layouts, key=lambda each: (bool(each.header), bool(each.opening))))
    for pieces in found if len(found) == 1 else []:
        _refuse_other_contents(pieces)
    kinds = [{measure for piece in pieces for measure in piece.measures} for pieces in found]
    whole = [pieces for pieces, kind in zip(found, kinds, strict=True) if len(kind) > 1]
    tables = all(kind <= {*RATES, "l"} for kind in kinds)
    if len(found) == 1 and not (tables and len(filled) > 1):
        return found[0]
    if len(whole) == 1 and not any("deaths" in kind for kind in kinds if len(kind) == 1):
        return whole[0]
    if len(found) == 2 and not whole and (kinds[0] != kinds[1] or kinds[0] == {"value"}):
        _refuse_other_contents([*found[0], *found[1]])
        return [*found[0], *found[1]]
    raise (PublishedTableError if tables else DataError)(
        f"{filled[0][0].sheet.file}: several sheets hold tables. Choose one or more with sheet= "
        f"(--sheet) from: {listed((layouts[0].sheet.tab for layouts in filled), 50)}."
    )


def pieces_in(sheets: list[Sheet], request: Request, chosen: bool) -> tuple[list[Piece], list[str]]:
    """Return the pieces in a file's sheets, and the names of their columns."""
    ledger, laid_out = Ledger(), {}

    def has_table(sheet: Sheet) -> bool:
        try:
            laid_out[sheet.tab] = _layouts(sheet, request)
        except DataError as error:
            if len(sheets) == 1 or chosen:
                raise
            raise type(error)(f"{error} Or choose another sheet with sheet= (--sheet).") from None
        return any(layout.blocks for layout in laid_out[sheet.tab])

    sheets, notes = shown_or_hidden(sheets, has_table)
    every = [laid_out[sheet.tab] for sheet in sheets]
    lots = [[layouts] for layouts in every] if chosen else [every]
    pieces = [piece for lot in lots for piece in _one_or_a_pair(lot, request)]
    used = {piece.sheet.tab for piece in pieces}
    others = [each[0].sheet for each in every if each[0].opening and each[0].sheet.tab not in used]
    ledger.sheets(others, "they do not hold both deaths and exposure")
    pieces[0] = replace(pieces[0], notes=[*pieces[0].notes, *ledger.notes(), *notes])
    return pieces, [name for layouts in every for layout in layouts for name in layout.names]
