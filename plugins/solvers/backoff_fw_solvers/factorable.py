"""An NLP in factorable form: affine sums of terms, each a simple function of earlier sums."""

import math
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from attrs import define

from backoff_fw.api import NonlinearProblem, StudyError
from backoff_fw_solvers.instructions import translate

Sum: TypeAlias = dict[int, float]
"""A coefficient for each term, by its place. The first term is the constant one."""

_MILD_EXPONENT = 10  # Up to here, a logistic curve is easier as it is written than as a tanh.


@define
class Term:
    """`low` and `high` enclose it, by interval arithmetic, and `value` is that at the guess."""

    kind: str
    low: float
    high: float
    value: float
    arguments: tuple[Sum, ...] = ()
    exponent: float = 1.0

    @property
    def reach(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def size(self) -> float:
        """One, unless the term is larger at the guess, or smaller everywhere."""
        at_guess = abs(self.value) if math.isfinite(self.value) else 1.0
        if self.kind == "exp" and self.reach == math.inf:  # As in an Arrhenius law.
            return at_guess or 1.0
        return min(max(at_guess, 1.0), self.reach) or 1.0


class Factorable:
    """The variables are the `terms` after the first. `objective` and `rows` are sums."""

    @np.errstate(all="ignore")
    def __init__(self, problem: NonlinearProblem) -> None:
        p = problem
        ends = zip(p.lower, p.upper, np.clip(p.guess, p.lower, p.upper), strict=True)
        self.terms = [Term("one", 1, 1, 1), *(Term("variable", *figures) for figures in ends)]
        self._places: dict[Any, int] = {}
        x = [{place: 1.0} for place in range(1, len(self.terms))]
        objective, rows = translate(p, x, self._operate)
        self.objective, self.rows = _as_sum(objective), [_as_sum(row) for row in rows]

    def enclosed(self, total: Sum) -> Term:
        """The range of a sum, and its value at the guess."""
        parts = [(weight, self.terms[place]) for place, weight in total.items()]
        ends = np.sort([[0.0, 0.0], *([w * t.low, w * t.high] for w, t in parts)]).sum(axis=0)
        return Term("sum", ends[0], ends[1], np.sum([w * t.value for w, t in parts]))

    def _operate(self, operation: int, operands: list[Any]) -> Sum:
        a, b = _as_sum(operands[0]), _as_sum(operands[-1])
        if operation != ca.OP_CALL and _is_constant(a) and _is_constant(b):
            figures = [ca.DM(total.get(0, 0.0)) for total in (a, b)[: len(operands)]]
            apply = ca.DM.binary if operands[1:] else ca.DM.unary
            return _as_sum(float(apply(operation, *figures)))
        match operation:
            case ca.OP_ASSIGN | ca.OP_TWICE | ca.OP_NEG:
                return _combined(({ca.OP_TWICE: 2, ca.OP_NEG: -1}.get(operation, 1), a))
            case ca.OP_ADD | ca.OP_SUB:
                return _combined((1, a), (1 if operation == ca.OP_ADD else -1, b))
            case ca.OP_MUL:
                return self._product(a, b)
            case ca.OP_DIV:
                return self._product(a, self._power(b, -1))
            case ca.OP_SQ | ca.OP_SQRT | ca.OP_INV:
                return self._power(a, {ca.OP_SQ: 2, ca.OP_SQRT: 0.5, ca.OP_INV: -1}[operation])
            case ca.OP_POW | ca.OP_CONSTPOW if _is_constant(b):
                return self._power(a, b.get(0, 0.0))
            case ca.OP_POW | ca.OP_CONSTPOW:
                return self._exp(self._product(b, self._operate(ca.OP_LOG, [a])))
            case ca.OP_EXP:
                return self._exp(a)
            case ca.OP_LOG:
                x = self.enclosed(a)
                low, high, value = np.log([max(x.low, 0), max(x.high, 0), x.value])
                return self._add(Term("log", low, high, value, (a,)))
            case ca.OP_SIN | ca.OP_COS:
                kind = "sin" if operation == ca.OP_SIN else "cos"
                return self._add(Term(kind, -1, 1, getattr(np, kind)(self.enclosed(a).value), (a,)))
            case ca.OP_TAN:
                sine, cosine = (self._operate(own, [a]) for own in (ca.OP_SIN, ca.OP_COS))
                return self._product(sine, self._power(cosine, -1))
            case ca.OP_SINH | ca.OP_COSH:
                falling = (0.5 if operation == ca.OP_COSH else -0.5, self._exp(_combined((-1, a))))
                return _combined((0.5, self._exp(a)), falling)
            case ca.OP_TANH:
                return self._tanh(a)
            case ca.OP_FABS:
                return self._extreme(1, a, _combined((-1, a)))
            case ca.OP_FMAX | ca.OP_FMIN:
                return self._extreme(1 if operation == ca.OP_FMAX else -1, a, b)
        raise StudyError.at(
            "",
            "this NLP holds a Python function, a simulation, a switch, or another operation that "
            "SCIP lacks, such as asin, acos or atan. Choose ipopt or cyipopt.",
        )

    def _add(self, term: Term) -> Sum:
        key = term.kind, term.exponent, *(frozenset(total.items()) for total in term.arguments)
        if key not in self._places:
            self._places[key] = len(self.terms)
            self.terms.append(term)
        return {self._places[key]: 1.0}

    def _product(self, a: Sum, b: Sum) -> Sum:
        for factor, other in ((a, b), (b, a)):
            if _is_constant(factor):
                return _combined((factor.get(0, 0.0), other))
        if a == b:
            return self._power(a, 2)
        x, y = self.enclosed(a), self.enclosed(b)
        ends = np.outer([x.low, x.high], [y.low, y.high])
        ends[np.isnan(ends)] = 0
        return self._add(Term("product", ends.min(), ends.max(), x.value * y.value, (a, b)))

    def _power(self, a: Sum, exponent: float) -> Sum:
        x = self.enclosed(a)
        if _is_constant(a) or exponent in (0, 1):
            return a if exponent == 1 else _as_sum(float(np.power(x.value, exponent)))
        if exponent == -1 and (curve := self._steep_logistic(a)):
            return curve
        ends = np.power([x.low, x.high, *[0.0, -0.0] * bool(x.low <= 0 <= x.high)], exponent)
        low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
        return self._add(Term("power", low, high, np.power(x.value, exponent), (a,), exponent))

    def _exp(self, a: Sum) -> Sum:
        x = self.enclosed(a)
        low, high, value = np.exp([x.low, x.high, x.value])
        return self._add(Term("exp", low, high, value, (a,))) if high else {}

    def _extreme(self, sign: int, a: Sum, b: Sum) -> Sum:
        """The larger of two, or with a negative sign the smaller."""
        lead = self.enclosed(_combined((sign, a), (-sign, b)))
        if lead.low >= 0 or lead.high <= 0:
            return a if lead.low >= 0 else b
        a, b = _combined((sign, a)), _combined((sign, b))
        low, high, value = np.max(
            [[x.low, x.high, x.value] for x in map(self.enclosed, (a, b))], axis=0
        )
        if not _combined((1, a), (1, b)):
            low = 0
        return _combined((sign, self._add(Term("max", low, high, value, (a, b)))))

    def _tanh(self, a: Sum) -> Sum:
        """Each side of zero has its own exponential, so that neither overflows."""
        sides = []
        for sign in (1, -1):
            decay = self._exp(_combined((-2 * sign, self._extreme(sign, a, {}))))
            sides.append((2 * sign, self._power(_combined((1, {0: 1.0}), (1, decay)), -1)))
        return _combined(*sides)

    def _steep_logistic(self, denominator: Sum) -> Sum | None:
        """The inverse of `c + k exp(a)` as a tanh, if that exponential can grow large."""
        place, constant = max(denominator), denominator.get(0, 0.0)
        term, weight = self.terms[place], denominator[place]
        if len(denominator) != 2 or term.kind != "exp" or constant * weight <= 0:
            return None
        if term.high * weight / constant < math.exp(_MILD_EXPONENT) or term.high <= 1:
            return None
        half = _combined((0.5, term.arguments[0]), (0.5, {0: math.log(weight / constant)}))
        return _combined((0.5 / constant, {0: 1.0}), (-0.5 / constant, self._tanh(half)))


def _as_sum(value: Any) -> Sum:
    return value if isinstance(value, dict) else {0: value} if value else {}


def _is_constant(total: Sum) -> bool:
    return total.keys() <= {0}


def _combined(*parts: tuple[float, Sum]) -> Sum:
    total: Sum = {}
    for factor, part in parts:
        for place, weight in part.items():
            total[place] = total.get(place, 0.0) + factor * weight
    return {place: weight for place, weight in total.items() if weight}
