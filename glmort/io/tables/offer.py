"""A table that a file holds, before it is chosen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from glmort.tables import ImprovementScale, LifeTable

Table = LifeTable | ImprovementScale


@dataclass(frozen=True)
class Offer:
    """`make` builds the table, so that a fault in one does not hide the others."""

    name: str
    ages: str
    make: Callable[[], Table]
    labels: dict[str, Any] = field(default_factory=dict)
