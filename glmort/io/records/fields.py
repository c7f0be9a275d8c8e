"""The columns of a file of records."""

import re
from collections.abc import Mapping, Sequence

from glmort._text import label, listed
from glmort.errors import DataError
from glmort.io.layout.names import meaning_of, words_in

_NAMES = {
    "birth": "birth dob born",
    "entry": "entry enter start entered begin from",
    "exit": "exit end termination terminated left leaving stop to",
    "issue": "issue inception commencement purchase effective",
    "died": (
        "died death dead deceased event status outcome reason cause exitreason exitcause exittype "
        "exitstatus reasonexit causeexit terminationreason decrement dod"
    ),
}
FIELDS = tuple(_NAMES)
_FIELD = {name: field for field, names in _NAMES.items() for name in names.split()}
_FILLER = re.compile("date|dt|of|at|for|age|policy|is|indicator|flag|months|years|exact")


def _field(name: str) -> str | None:
    kept = "".join(word for word in words_in(name[:100]) if not _FILLER.fullmatch(word))
    return _FIELD.get(kept) or _FIELD.get(re.sub("^date(?:of)?|^age|date$|age$", "", kept))


def names_records(names: Sequence[str]) -> bool:
    """Whether a header is that of records of single lives."""
    fields = set(map(_field, names))
    return bool(fields & {"entry", "issue"} and fields & {"exit", "died"})


def find_column(name: str, names: Sequence[str], source: str) -> int:
    """Return where a column that the user names is. sex also finds gender."""
    for matches in (
        [i for i, each in enumerate(names) if each == name],
        [i for i, each in enumerate(names) if each.casefold() == name.casefold()],
        [i for i, each in enumerate(names) if name == "sex" == meaning_of(each).role],
    ):
        if len(matches) == 1:
            return matches[0]
    raise DataError(
        f"{source}: there is no one column '{label(name)}'. Choose from: {listed(names, 30)}."
    )


def find_fields(names: Sequence[str], columns: Mapping[str, str], source: str) -> dict[str, int]:
    """Return where each field is."""
    fields = {}
    for pair in columns.items():
        field, name = pair if pair[0] in FIELDS else pair[::-1]
        if field not in FIELDS:
            raise DataError(
                f"columns= names no field in {label(pair)}. The fields are {listed(FIELDS)}."
            )
        fields[field] = find_column(name, names, source)
    for field in (field for field in FIELDS if field not in fields):
        found = [
            i for i, name in enumerate(names) if _field(name) == field and i not in fields.values()
        ]
        if len(found) > 1:
            raise DataError(
                f"{source}: {listed(names[i] for i in found)} could each be the field {field}."
                " Choose with "
                f'columns={{"{field}": "{label(names[found[0]])}"}} (--column).'
            )
        fields |= dict.fromkeys([field] * len(found), *found[:1])
    if "entry" not in fields and "issue" in fields:
        fields["entry"] = fields["issue"]
    for field, holds in (("entry", "when observation starts"), ("died", "who died")):
        if field not in fields:
            raise DataError(
                f"{source}: no column is known to say {holds}; the columns are"
                f" {listed(names, 30)}. "
                f'Name it with columns={{"{field}": ...}} (--column {field}=...).'
            )
    return fields
