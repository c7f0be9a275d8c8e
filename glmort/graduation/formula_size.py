"""Refusing a formula that would fill the memory, before patsy tries to build it."""

import ast
import math

import pandas as pd
import patsy

from glmort.errors import ModelError
from glmort.graduation.formula import Formula, columns_in

MOST_COLUMNS, MOST_ENTRIES = 2_000, 100_000_000
_BASES = ("bs", "cr", "cc", "poly")


def _size(node: ast.expr) -> float:
    """Return the value of arithmetic on numbers, the length of a list, or else 1."""
    if isinstance(node, ast.List | ast.Tuple):
        return len(node.elts)
    if any(isinstance(each, ast.Name) for each in ast.walk(node)):
        return 1
    copy = ast.parse(ast.unparse(node), mode="eval")
    try:
        for each in ast.walk(copy):
            if isinstance(each, ast.Constant):
                each.value = float(each.value)  # type: ignore[arg-type]
        # Floats overflow at once, where 9 ** 9 ** 9 in integers would never end.
        return abs(eval(compile(copy, "<formula>", "eval"), {"__builtins__": {}}))
    except OverflowError:
        return math.inf
    except (ArithmeticError, TypeError, ValueError):
        return 1


def _width(node: ast.expr, data: pd.DataFrame) -> float:
    """Return about how many columns one factor of a term makes."""
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
    if isinstance(node, ast.Call) and called in _BASES:
        sizes = [each.value for each in node.keywords if each.arg in ("df", "degree", "knots")]
        return max(map(_size, [*node.args[1:], *sizes]), default=1)
    if isinstance(node, ast.Call) and called == "te":
        return math.prod(_width(each, data) for each in node.args)
    used = list(dict.fromkeys(columns_in(node, list(data))))
    if isinstance(node, ast.Call) and called == "C" and node.args:
        plain = isinstance(node.args[0], ast.Name) or ast.unparse(node.args[0]).startswith("Q(")
        return data[used[0]].nunique() if plain and used else 1
    whole = len(used) == 1 and called in (None, "Q") and not isinstance(node, ast.Compare)
    return data[used[0]].nunique() if whole and data[used[0]].dtype == "category" else 1


def check_size(formula: Formula, data: pd.DataFrame) -> None:
    """Refuse a formula with too many parameters, naming its largest term."""
    widths = {
        term.name(): math.prod(
            _width(ast.parse(f.code, mode="eval").body, data) for f in term.factors
        )
        for term in patsy.ModelDesc.from_formula(formula.text).rhs_termlist
    }
    most = min(MOST_COLUMNS, max(MOST_ENTRIES // len(data), 50))
    if sum(widths.values()) > most:
        term = max(widths, key=widths.__getitem__)
        raise ModelError(
            f"The term {term} would have about {widths[term]:,.0f} parameters, and a formula on"
            f" {len(data):,} cells can have {most:,} in all. Pool its values, or give it fewer"
            " degrees of freedom."
        )
