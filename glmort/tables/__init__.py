"""Life tables and improvement scales.

Examples
--------
>>> import pandas as pd
>>> from glmort import tables
>>> table = tables.LifeTable.from_q(pd.Series({98: 0.5, 99: 0.5, 100: 1.0}))
>>> print(table.survival(2, age=98))
0.25
"""

from glmort.tables.life_table import LifeTable
from glmort.tables.scale import ImprovementScale

__all__ = ["ImprovementScale", "LifeTable"]
