"""Opening inputs, and writing outputs safely."""

import io
import os
import secrets
from collections.abc import Iterable, Iterator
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


def check_output(path: FilePath, inputs: Iterable[FilePath]) -> Path:
    """Return the path of an output, refusing one that is an input or has no folder."""
    target = as_path(path)
    try:
        if target.is_dir():
            raise DataError(f"{label(target)} is a folder. Name a file to write.")
        if not target.parent.is_dir():
            raise DataError(
                f"{label(target)}: there is no folder {label(target.parent)}. Create it."
            )
        sources = [source for source in map(as_path, inputs) if source.exists()]
        if target.exists() and any(target.samefile(source) for source in sources):
            raise DataError(f"{label(target)} is an input file. Write to another name.")
        if target.exists() and not target.is_file():
            raise DataError(f"{label(target)} is not an ordinary file. Write to another name.")
    except OSError as error:
        raise DataError(f"{label(target)}: cannot be written ({error.strerror}).") from error
    return target


def write_atomically(path: FilePath, content: bytes, inputs: Iterable[FilePath]) -> Path:
    """Write a whole file or none of it, and never over one of `inputs`."""
    target = check_output(path, inputs)
    real = target.resolve()
    draft = real.with_name(f".glmort-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if real.exists():
                draft.chmod(real.stat().st_mode)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(real)
    except OSError as error:
        raise DataError(
            f"{label(target)}: cannot be written ({error.strerror}). Close any program that has "
            "it open, or write elsewhere."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()
    return target
