"""QDMC and its active sets as the paper writes them. This shares no code with the plugin.

It takes the tables of a study with a `transfer` model of first-order channels, each with at most
one more lag and one lead.
"""

import numpy as np
from scipy.optimize import linprog, nnls


def step_response(channel, times):
    """At unit gain, in closed form."""
    t = np.maximum(times - channel.get("delay", 0), 0)
    first, *second = np.atleast_1d(channel["lag"])
    if not second:
        return 1 - np.exp(-t / first)
    second, lead = second[0], channel.get("lead", 0)
    slow, fast = (first - lead) * np.exp(-t / first), (second - lead) * np.exp(-t / second)
    return 1 - (slow - fast) / (first - second)


class Textbook:
    """The QP is `min v'Gv/2 + v'gp` with `lower <= Av + Fp <= upper`.

    `v` is the planned moves, and `p` the past inputs, newest first, and then the disturbance.
    """

    def __init__(self, tables):
        self.model, self.tuning = tables["model"], tables["controller"]
        self.inputs, self.outputs = self.model["inputs"], self.model["outputs"]
        self.N, m, n = self.tuning["coefficients"], len(self.inputs), len(self.outputs)
        P, M = self.tuning["prediction_horizon"], self.tuning.get("control_horizon", 1)
        self.H = self.impulse(self.N)
        unit = np.eye(M * m + self.N * m + n)
        moves, past = unit[: M * m].reshape(M, m, -1), unit[M * m : -n].reshape(self.N, m, -1)
        u = {-age - 1: past[age] for age in range(self.N)}
        for k in range(P):
            u[k] = u[k - 1] + (moves[k] if k < M else 0)
        y = {
            k: unit[-n:] + sum(self.H[i] @ u[k - 1 - i] for i in range(self.N))
            for k in range(1, P + 1)
        }
        cost = np.vstack(
            [self.weight("output_weight", self.outputs, 1) @ y[k + 1] for k in range(P)]
            + [self.weight("input_weight", self.inputs, 0) @ u[k] for k in range(P)]
            + [self.weight("move_weight", self.inputs, 0) @ move for move in moves]
        )
        self.G, self.g = np.split(cost[:, : M * m].T @ cost, [M * m], axis=1)
        rows = {}
        for k in range(M):
            for i, (name, entry) in enumerate(self.inputs.items()):
                fastest, at = entry.get("max_move", np.inf), f"(k+{k})" if k else "(k)"
                rows[f"move of {name}{at}"] = moves[k][i], {"min": -fastest, "max": fastest}
                rows[f"{name}{at}"] = u[k][i], entry
        for i, (name, entry) in enumerate(self.outputs.items()):
            first, last = self.tuning.get("windows", {}).get(name, (1, P))
            rows |= {f"{name}(k+{k})": (y[k][i], entry) for k in range(first, last + 1)}
        # One row for each side, as A v + F p <= b.
        sides = {
            f"{label} {side}": sign * np.append(row, entry[side])
            for label, (row, entry) in rows.items()
            for side, sign in (("max", 1), ("min", -1))
            if np.isfinite(entry.get(side, np.inf))
        }
        self.names, table = list(sides), np.reshape([*sides.values()], (-1, len(unit) + 1))
        self.A, self.F, self.b = table[:, : M * m], table[:, M * m : -1], table[:, -1]
        soft = np.diag(self.weight("soft_weight", self.outputs, np.inf))
        softness = dict(zip(self.outputs, soft**-2.0, strict=True))
        self.softness = np.array([softness.get(name.split("(")[0], 0) for name in self.names])

    def weight(self, key, names, default):
        given = self.tuning.get(key, default)
        return np.diag([given.get(n, default) if isinstance(given, dict) else given for n in names])

    def impulse(self, length, errors=None):
        H = np.zeros((length, len(self.outputs), len(self.inputs)))
        times = self.model["sample_time"] * np.arange(length + 1)
        for i, output in enumerate(self.outputs):
            for source, channel in self.model["channels"].get(output, {}).items():
                error = sum(
                    v * (errors or {}).get(e, 0) for e, v in channel.get("gain_error", {}).items()
                )
                response = (channel["gain"] + error) * np.diff(step_response(channel, times))
                H[:, i, list(self.inputs).index(source)] = response
        return H

    def parameters(self, disturbance, steady=None):
        steady = np.zeros(len(self.inputs)) if steady is None else steady
        return np.r_[np.tile(steady, self.N), disturbance]

    def solve(self, p):
        """The plan and the active limits, or None. Lawson and Hanson's least distance method."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.G)).T
        free = -inverse @ inverse.T @ self.g @ p
        rows = np.c_[self.A @ inverse, -np.diag(np.sqrt(self.softness))]
        excess = self.A @ free + self.F @ p - self.b
        # What one plan put on a limit must not be infeasible for the next by a rounding error.
        excess -= np.where(self.A.any(axis=1), 1e-11, 1e-8)
        if excess.max(initial=0) <= 0:
            return free, frozenset()
        system = np.c_[-rows, excess / excess.max()].T
        system = system / np.linalg.norm(system, axis=0)
        target = np.eye(len(system))[-1]
        weights, distance = nnls(system, target, maxiter=1000)
        if distance < 1e-7:
            return None
        residual = system @ weights - target
        plan = free - inverse @ residual[: len(free)] / residual[-1] * excess.max()
        # A soft limit that no move reaches may be broken, but it does nothing.
        active = (weights > 1e-10 * weights.max()) & self.A.any(axis=1)
        return plan, frozenset(np.array(self.names)[active].tolist())

    def law(self, names):
        """The plan and the multipliers as maps of `[p, 1]`: the paper's equation 7."""
        rows = [self.names.index(name) for name in names]
        system = np.block([[self.G, self.A[rows].T], [self.A[rows], -np.diag(self.softness[rows])]])
        right = np.r_[np.c_[-self.g, 0 * self.g[:, 0]], np.c_[-self.F[rows], self.b[rows]]]
        return np.split(np.linalg.solve(system, right), [len(self.G)])

    def poles(self, names, errors=None):
        """Of the loop with these limits active, on the impulse response model with gain errors."""
        m = len(self.inputs)
        gains = self.law(names)[0][:m, :-1]
        mismatch = np.hstack(list(self.impulse(self.N, errors) - self.H))
        A = np.eye(self.N * m, k=-m)
        A[:m] = np.eye(m, self.N * m) + gains @ np.r_[np.eye(self.N * m), mismatch]
        return np.linalg.eigvals(A)

    def simulate(self, start, steps):
        """The inputs on the true plant from a start in a result, until a QP is infeasible."""
        m, memory = len(self.inputs), 3000
        mismatch = self.impulse(memory, start.get("errors"))
        mismatch[: self.N] -= self.H
        mismatch = np.hstack(list(mismatch))
        past = np.tile([*start["steady_inputs"].values()] or np.zeros(m), memory)
        disturbance, inputs = np.array([*start["disturbance"].values()]), []
        for _ in range(steps):
            solved = self.solve(np.r_[past[: self.N * m], disturbance + mismatch @ past])
            if solved is None:
                break
            inputs.append(past[:m] + solved[0][:m])
            past = np.r_[inputs[-1], past[:-m]]
        return np.array(inputs)

    def tree(self, size, *, steady=False, prune=True):
        """The paper's search, with an LP for each test. `prune` is its unsound use of Test II."""
        m, n = len(self.inputs), len(self.outputs)
        bounds = [(-size, size)] * n + [(e["min"], e["max"]) for e in self.inputs.values()] * steady
        columns = [np.r_[self.parameters(e[:n], e[n:]), 0] for e in np.eye(n + m)[: len(bounds)]]
        to_parameters = np.column_stack([*columns, np.eye(self.N * m + n + 1)[-1]])
        found = []

        def is_feasible(margins):
            return linprog(
                np.zeros(len(bounds)), -margins[:, :-1], margins[:, -1], bounds=bounds
            ).success

        def visit(rows):
            if np.linalg.matrix_rank(self.A[rows]) < len(rows):
                return
            plan, multipliers = (x @ to_parameters for x in self.law([self.names[r] for r in rows]))
            room = np.delete(np.c_[-self.F, self.b] @ to_parameters - self.A @ plan, rows, axis=0)
            if is_feasible(room):
                if is_feasible(np.r_[room, multipliers]):
                    found.append(frozenset(self.names[row] for row in rows))
            elif prune:
                return
            for row in range(rows[-1] + 1 if rows else 0, len(self.names)):
                visit([*rows, row])

        visit([])
        return found
