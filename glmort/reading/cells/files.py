"""Opening an input file."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from glmort._text import label
from glmort.errors import DataError

FilePath = str | os.PathLike[str]
MOST_BYTES = 100 * 2**20


def as_path(path: FilePath) -> Path:
    """Return a path with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on "~$book.xlsx"


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open an input, turning the system's errors into advice."""
    if path.is_dir():
        raise DataError(f"{label(path)}: this is a folder. Name a file in it.")
    try:
        with path.open("rb") as stream:
            yield stream
    except FileNotFoundError:
        raise DataError(f"{label(path)}: no such file. Check the path.") from None
    except OSError as error:
        raise DataError(f"{label(path)}: cannot be read ({error.strerror}).") from error
