"""`read`: from files to an experience."""

from glmort._text import label
from glmort.errors import DataError
from glmort.experience import Experience
from glmort.experience.origin import Origin
from glmort.io import hmd
from glmort.io.decoding import decode
from glmort.io.delimited import split_text
from glmort.io.files import FilePath, as_path, read_bytes
from glmort.io.long import read_long


def read(*files: FilePath, exposure: str = "central", age_basis: str | None = None) -> Experience:
    """Read deaths and exposures.

    Parameters
    ----------
    *files : path
        One CSV with columns age, deaths, exposure and any covariates; or the Human Mortality
        Database's deaths and exposures files, in either order.
    exposure : {"central", "initial"}
        Whether the exposure is time lived, or lives at the start of the year.
    age_basis : {"last", "nearest", "next"}, optional
        The birthday that an age label refers to; the last by default.

    Returns
    -------
    Experience

    Examples
    --------
    >>> import glmort
    >>> read(glmort.datasets.path("annuitants")).covariates
    ['sex', 'duration', 'period']
    """
    if len(files) not in (1, 2):
        raise DataError(f"Give one file, or a deaths and an exposures file, not {len(files)}.")
    paths, sheets = [as_path(file) for file in files], []
    for path in paths:
        text, notes = decode(read_bytes(path), label(path.name))
        sheets.append(split_text(text, label(path.name), notes))
    if len(sheets) == 2:
        frame, notes = hmd.read_pair(*sheets)
    elif hmd.is_hmd(sheets[0]):
        raise DataError(f"{sheets[0].name} is half of an HMD pair. Give Deaths and Exposures.")
    else:
        frame, notes = read_long(sheets[0]), []
    origin = Origin(
        name=" and ".join(sheet.name for sheet in sheets),
        files=tuple(str(path.resolve()) for path in paths),
        row_noun="line" if len(sheets) == 1 else None,
        notes=(*(note for sheet in sheets for note in sheet.notes), *notes),
    )
    return Experience(frame, exposure=exposure, age_basis=age_basis, _origin=origin)
