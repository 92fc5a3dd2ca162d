"""A solver-neutral problem as a SCIP model. Import this late: SCIP is an extra."""

import math
from typing import Any

import numpy as np
import pyscipopt as scip

from backoff_fw.api import Array, LinearProblem, NonlinearProblem
from backoff_fw_solvers.factorable import Factorable, Sum, Term

_HUGE = 1e15  # SCIP's `numerics/hugeval`. It passes over what lies much further out.
# How far a term may range, in its unit. SCIP's bounds on narrow peaks go wrong not far beyond.
_WIDEST = 1e9
_NEAR_A_POLE = 1e-3  # In its unit, how small a denominator may get. SCIP cuts it off at 1e-9.
_FLAT = 1e-14  # Of the largest curvature: what rounding leaves of none.
# Presolve would put the terms back together, and undo their scaling.
_AS_WRITTEN = {"presolving/donotaggr": True, "presolving/donotmultaggr": True}


class ScipModel:
    """Fills a `model`. `doubt` says why SCIP's bound may not hold, where it may not."""

    def __init__(self, model: Any) -> None:
        self.model, self.doubt = model, ""
        self._x: list[Any] = []

    def point(self) -> Array | None:
        if not self.model.getNSols():
            return None
        best = self.model.getBestSol()
        return np.array([best[variable] for variable in self._x])

    def duals(self) -> Array | None:
        return None

    def _variable(self, low: float = -math.inf, high: float = math.inf, kind: str = "C") -> Any:
        return self.model.addVar(vtype=kind, lb=_end(low), ub=_end(high))

    def _named(self, total: Any) -> Any:
        variable = self._variable()
        self._row(total - variable, 0, 0)
        return variable

    def _row(self, value: Any, low: float, high: float) -> Any:
        if (low, high) == (-math.inf, math.inf):
            return None
        return self.model.addCons(scip.ExprCons(value, _end(low), _end(high)))


class LinearModel(ScipModel):
    def __init__(self, model: Any, problem: LinearProblem) -> None:
        super().__init__(model)
        p, A = problem, problem.matrix.tocsr()
        kinds = ["C"] * p.cost.size if p.integer is None else np.where(p.integer, "I", "C").tolist()
        self._x = x = list(map(self._variable, p.lower, p.upper, kinds))
        spans = map(slice, A.indptr[:-1], A.indptr[1:])
        zero = self._variable(0, 0)  # A row with one variable would become a bound, without a dual.
        sums = [self._sum(A.data[span], A.indices[span]) + zero for span in spans]
        self._rows = list(map(self._row, sums, p.row_lower, p.row_upper))
        objective = self._sum(p.cost, range(len(x))) + float(p.offset)
        if p.hessian is not None and p.hessian.count_nonzero():
            # As a sum of squares. It never ends on a full quadratic of free variables.
            model.setParams(_AS_WRITTEN)
            curvatures, axes = np.linalg.eigh(p.hessian.toarray())
            is_curved = abs(curvatures) > _FLAT * abs(curvatures).max()
            for curvature, axis in zip(curvatures[is_curved], axes.T[is_curved], strict=True):
                root = self._named(self._sum(axis * math.sqrt(abs(curvature) / 2), range(len(x))))
                square = self._variable()
                self._row(math.copysign(1, curvature) * root**2 - square, -math.inf, 0)
                objective += square
        model.setObjective(objective)
        self._has_duals = p.problem_class == "lp"
        if self._has_duals:  # Whatever solves an LP before the simplex does, leaves no duals.
            model.setPresolve(scip.SCIP_PARAMSETTING.OFF)
            model.setHeuristics(scip.SCIP_PARAMSETTING.OFF)
            model.disablePropagation()

    def duals(self) -> Array | None:
        if not self._has_duals:
            return None
        dual = self.model.getDualsolLinear
        return np.array([0.0 if row is None else dual(row) for row in self._rows])

    def _sum(self, weights: Array, places: Any) -> Any:
        return scip.quicksum(w * self._x[j] for w, j in zip(weights.tolist(), places, strict=True))


class NonlinearModel(ScipModel):
    """Each term is a variable in a unit of its own.

    SCIP takes any figure below 1e-9 for zero, and so would lose the exponential of a rate law.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: Any, problem: NonlinearProblem) -> None:
        super().__init__(model)
        model.setParams(_AS_WRITTEN)
        self._form = form = Factorable(problem)
        self._terms, count = form.terms, problem.guess.size
        self._units = {place: form.terms[place].size for place in range(count + 1)}
        self._columns: dict[int, Any] = {0: 1.0}
        totals = zip(form.rows, problem.row_lower, problem.row_upper, strict=True)
        rows = [(total, low, high) for total, low, high in totals if min(-low, high) < math.inf]
        for total in (form.objective, *(row[0] for row in rows)):
            self._resolve(total, math.inf)
        argument_units = {}
        for place in range(len(form.terms) - 1, count, -1):
            if place in self._units:
                argument_units[place] = self._argument_units(place)
        for place, unit in sorted(self._units.items())[1:]:
            self._add_term(place, unit, argument_units.get(place, []))
        self._x = [self._columns[place] * self._units[place] for place in range(1, count + 1)]
        for total, low, high in rows:
            unit = max((abs(w) * self._terms[j].size for j, w in total.items() if j), default=1.0)
            self._row(self._sum(total, unit), low / unit, high / unit)
        model.setObjective(self._sum(form.objective, 1.0))

    def _resolve(self, total: Sum, unit: float) -> None:
        """Make the units of a sum's terms so fine that the sum is known in this `unit`."""
        for place, weight in total.items():
            if (term := self._terms[place]).arguments:
                self._units[place] = min(self._units.get(place, term.size), unit / abs(weight))

    def _argument_units(self, place: int) -> list[float]:
        term, unit = self._terms[place], self._units[place]
        arguments = [self._form.enclosed(total) for total in term.arguments]
        if term.kind in ("exp", "sin", "cos", "max"):
            units = [unit if term.kind == "max" else 1.0] * len(arguments)
        elif term.kind == "log" or term.exponent < 0:
            (x,) = arguments
            sizes = abs(x.value), max(x.low, -x.high) / _NEAR_A_POLE
            units = [min((size for size in sizes if 0 < size < math.inf), default=x.size)]
        else:
            degree = max(len(arguments), term.exponent)
            units = [x.size * (unit / term.size) ** (1 / degree) for x in arguments]
        for total, own in zip(term.arguments, units, strict=True):
            self._resolve(total, own)
        return units

    def _add_term(self, place: int, unit: float, units: list[float]) -> None:
        term = self._terms[place]
        if term.kind == "variable":
            self._columns[place] = self._variable(term.low / unit, term.high / unit)
            return
        spans = [term, *map(self._form.enclosed, term.arguments)]
        if any(map(_is_too_wide, spans, [unit, *units])):
            self.doubt = "a term of the equations spans too many orders of magnitude for it"
        self._columns[place] = column = self._variable(0 if term.low >= 0 else -math.inf)
        sums = [self._sum(total, own) for total, own in zip(term.arguments, units, strict=True)]
        if term.kind == "exp":
            value = scip.exp(self._named(sums[0] - math.log(unit)))
        elif term.kind == "log":
            value = (scip.log(self._named(sums[0])) + math.log(units[0])) / unit
        elif term.kind == "max":
            for total in sums:
                self._row(column - total, 0, math.inf)
            value = (sums[0] + sums[1] + abs(self._named(sums[0] - sums[1]))) / 2
        elif term.kind == "product":
            value = self._named(sums[0]) * self._named(sums[1]) * (units[0] * units[1] / unit)
        elif term.kind == "power":
            value = self._named(sums[0]) ** term.exponent * (units[0] ** term.exponent / unit)
        else:
            value = getattr(scip, term.kind)(self._named(sums[0])) / unit
        self._row(value - column, 0, 0)

    def _sum(self, total: Sum, unit: float) -> Any:
        weights = {place: float(w * self._units[place] / unit) for place, w in total.items()}
        for place, weight in weights.items():
            if not abs(weight) < _HUGE:
                raise ValueError("the problem holds a figure that is too large, or no number")
            effect = abs(total[place]) * self._terms[place].reach / unit
            if abs(weight) <= self.model.epsilon() and self.model.feastol() < effect < math.inf:
                self.doubt = "the terms of an equation differ too much in size for it"
        return scip.quicksum(weight * self._columns[place] for place, weight in weights.items())


def _is_too_wide(term: Term, unit: float) -> bool:
    """An endless range is that of a pole or a free variable, and only `exp` goes far on those."""
    return not term.reach / unit < _WIDEST and (term.kind == "exp" or term.reach != math.inf)


def _end(figure: float) -> float | None:
    return float(figure) if math.isfinite(figure) else None
