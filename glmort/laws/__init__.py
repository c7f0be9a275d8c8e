"""Mortality laws as small immutable values, and the interface that they share.

Examples
--------
>>> from glmort import laws
>>> law = laws.Gompertz(beta=3e-5, p=0.1)
>>> print(f"{law.survival(10, age=65):.4f}")
0.7097
"""

from glmort.laws.base import Law, Survival
from glmort.laws.gompertz import Gompertz, GompertzIG, Makeham
from glmort.laws.logistic import Kannisto, ModifiedPerks, Perks

__all__ = [
    "Gompertz",
    "GompertzIG",
    "Kannisto",
    "Law",
    "Makeham",
    "ModifiedPerks",
    "Perks",
    "Survival",
]
