"""The CMI's Gompertz-Makeham families, GM(r, s) and LGM(r, s)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from glmort._types import Array
from glmort.errors import ModelError
from glmort.laws.base import Law
from glmort.laws.family import Family, Sloped, Starts

_CENTRE, _SPREAD = 70.0, 50.0
_MOST_TERMS = 12


def _basis(x: Array, count: int) -> list[Array]:
    return list(
        np.moveaxis(chebyshev.chebvander((x - _CENTRE) / _SPREAD, count), -1, 0).reshape(
            count + 1, *np.shape(x)
        )
    )


def _parts(r: int, x: Array, params: Sequence[Any]) -> tuple[list[Array], Any, Any]:
    """Return the Chebyshev polynomials, the polynomial term and the exponential term."""
    basis = _basis(x, len(params))
    plain, exponent = (
        sum(c * t for c, t in zip(part, basis, strict=False)) for part in (params[:r], params[r:])
    )
    return basis, plain, np.exp(exponent) if params[r:] else 0


class GM(Law):
    """The hazard ``sum(a[i] * T_i(t)) + exp(sum(b[j] * T_j(t)))``, with ``t = (x - 70) / 50``.

    ``T_i`` is the Chebyshev polynomial of degree i. GM(0, 2) is Gompertz, and GM(1, 2) is Makeham
    with a constant that may be negative. A fit names the coefficients a1, a2, ... and b1, b2, ....

    Parameters
    ----------
    a, b : sequence of float
        The r coefficients outside the exponential, and the s inside.

    Examples
    --------
    >>> print(f"{GM(a=[0.001], b=[-3.5, 5]).hazard(70):.4f}")
    0.0312
    """

    a: Sequence[float] = ()
    b: Sequence[float] = ()
    expression = "sum(a[i] * T_i(t)) + exp(sum(b[j] * T_j(t))), t = (x - 70) / 50, T_i Chebyshev"

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        self.family_of(len(self.a), len(self.b))
        super().__post_init__()

    @property
    def params(self) -> dict[str, float]:
        """The coefficients, by name."""
        return {
            f"{name}{i}": c for name in ("a", "b") for i, c in enumerate(getattr(self, name), 1)
        }

    @staticmethod
    def _transform(total: Array) -> tuple[Array, Any]:
        """Return the hazard that a GM sum gives, and its slope in the sum."""
        return total, 1.0

    @classmethod
    def _value(cls, r: int, x: Array, *params: Any) -> Array:
        _, plain, grown = _parts(r, x, params)
        return cls._transform(plain + grown)[0]

    @classmethod
    def _sloped(cls, r: int, x: Array, *params: Any) -> Sloped:
        basis, plain, grown = _parts(r, x, params)
        value, outer = cls._transform(plain + grown)
        return value, [
            *(outer * t for t in basis[:r]),
            *(outer * grown * t for t in basis[: len(params) - r]),
        ]

    @classmethod
    def _starts(cls, r: int, s: int, age: Array, rate: Array) -> Starts:
        """Return curves through the rates, less constants of several sizes and of either sign."""
        target = rate.clip(max=0.9) / (1 - rate.clip(max=0.9)) if cls is LGM else rate
        basis, starts = np.column_stack(_basis(age, r + s)), []
        if not s:
            fitted = np.linalg.lstsq(basis[:, :r] / target[:, None], np.ones(len(age)))[0]
            return [cls(a).params for a in (fitted, [target.mean(), *[0] * (r - 1)])]
        for constant in (0, 0.5, 0.9, -1, -5, -30)[: 6 if r else 1]:
            rest = np.log(target - constant * target.min())
            for degree in sorted({min(s, 2), s}):
                b = np.pad(np.linalg.lstsq(basis[:, :degree], rest, rcond=1e-6)[0], (0, s - degree))
                starts.append(cls(([constant * target.min()] + [0] * r)[:r], b.tolist()).params)
        return starts

    @classmethod
    def family_of(cls, r: int, s: int) -> Family:
        """Return the law with so many terms, as an estimator takes it."""
        if not 0 < r + s <= _MOST_TERMS or (r and s == 1):
            raise ModelError(
                f"{cls.__name__}({r},{s}) is no law. Give 1 to {_MOST_TERMS} terms, and s other"
                " than 1 if r is above 0, as two constants cannot be told apart."
            )
        names = [*(f"a{i + 1}" for i in range(r)), *(f"b{j + 1}" for j in range(s))]
        return Family(
            f"{cls.__name__}({r},{s})",
            dict.fromkeys(names, (-math.inf, math.inf)),
            partial(cls._value, r),
            partial(cls._sloped, r),
            partial(cls._starts, r, s),
            lambda *params: cls(params[:r], params[r:]),
        )

    @classmethod
    def family(cls) -> Family:
        """Refuse, since the numbers of terms are not known."""
        raise ModelError(f'Give the numbers of terms too, as "{cls.__name__.lower()}(1,3)".')

    def _hazard(self, age: Array) -> Array:
        return self._value(len(self.a), age, *self.a, *self.b)

    @property
    def _sum_text(self) -> str:
        def polynomial(coefficients: Sequence[float]) -> str:
            powers = ["", " * t", *(f" * t ** {n}" for n in range(2, _MOST_TERMS))]
            terms = zip(chebyshev.cheb2poly(coefficients), powers, strict=False)
            return " + ".join(f"{c:.12g}{power}" for c, power in terms).replace("+ -", "- ")

        parts = [
            text.format(polynomial(c)) for text, c in (("{}", self.a), ("exp({})", self.b)) if c
        ]
        return " + ".join(parts) + "\nt = (x - 70) / 50"

    @property
    def equation(self) -> str:
        """The law as text, with the Chebyshev polynomials multiplied out."""
        return f"mu(x) = {self._sum_text}"


class LGM(GM):
    """The hazard ``g / (1 + g)``, where g is the `GM` sum. LGM(0, 2) is Kannisto.

    Parameters
    ----------
    a, b : sequence of float
        As in `GM`.

    Examples
    --------
    >>> print(LGM(b=[0, 5]).hazard(70))
    0.5
    """

    expression = "g / (1 + g), where g is the GM(r,s) sum"

    @staticmethod
    def _transform(total: Array) -> tuple[Array, Any]:
        return np.where(total < 0, total, 1 / (1 + 1 / np.asarray(total))), (1 + total) ** -2.0

    @property
    def equation(self) -> str:
        """The law as text, with the Chebyshev polynomials multiplied out."""
        return f"mu(x) = g / (1 + g)\ng = {self._sum_text}"
