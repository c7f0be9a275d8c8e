"""What every subcommand prints: text, strict JSON, or one error."""

import json
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from glmort._text import label
from glmort.errors import DataError, GlmortError


@contextmanager
def errors_explained() -> Iterator[None]:
    """Turn an error about the input into one message and exit status 2."""
    try:
        yield
    except GlmortError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None


def show(text: str) -> None:
    """Print text, spelling out any character that the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path] | None) -> None:
    """Refuse an output that cannot be written, before any work is done."""
    from glmort.io.files import check_output

    targets = [check_output(path, inputs or ()).resolve() for path in outputs if path is not None]
    if len(set(targets)) < len(targets):
        raise DataError("Two outputs have the same name. Give each its own.")


def show_written(outputs: Sequence[Path | None]) -> None:
    """Say which files were written."""
    if written := [label(path) for path in outputs if path is not None]:
        show(f"\nWrote {' and '.join(written)}")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(value: Any) -> None:
    """Print strict JSON, in which an infinite or missing number is null."""
    typer.echo(json.dumps(_plain(value), indent=2, allow_nan=False))
