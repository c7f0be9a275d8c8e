"""``glmort project``."""

from typing import Any

COMMANDS: list[Any] = []
