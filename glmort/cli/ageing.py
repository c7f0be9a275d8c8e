"""``glmort ageing``."""

from typing import Any

COMMANDS: list[Any] = []
