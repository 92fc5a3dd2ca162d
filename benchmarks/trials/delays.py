"""A PI loop with dead times, judged by Nyquist's criterion and by steps that hold them exactly."""

import numpy as np

from backoff_fw import Study, verify
from trials import Trial

_GRID = 0.05  # Every dead time is a multiple of this. Times are in units of a typical lag.
_HORIZON = 40
_AGREEING = 1e-5  # Of the rise, for the error that extrapolation leaves in the fixed steps.
_KINDS = ("lag", "two lags", "resonant")


def trial(_, seed):
    rng = np.random.default_rng(seed)
    kind, loop = _KINDS[seed % 3], _Loop(rng, _KINDS[seed % 3])
    result = verify(loop.study(unit=10 ** rng.uniform(-2, 4)), {"u": 0})
    said_unstable = "unstable" in result["message"]
    if said_unstable != (unstable := loop.unstable_roots() > 0):
        return Trial(kind, "wrong safe" if unstable else "false infeasible", note=result["message"])
    if unstable:
        return Trial(kind, "right", note="unstable")
    if not result["safe"]:
        return Trial(kind, "failed", note=result["message"])
    peak = 100 - result["constraints"][0]["margin"]
    fine, coarse = (max(loop.peak(w, _GRID / parts) for w in (-1, 1)) for parts in (40, 20))
    gap = ((4 * fine - coarse) / 3 - peak) / peak
    verdict = "right" if abs(gap) < _AGREEING else "wrong safe" if gap > 0 else "failed"
    return Trial(kind, verdict, note=f"stable; the peaks agree to {abs(gap):.0e}")


class _Loop:
    """`a y'' + b y' + y = valve + w`, with the valve, the sensor and half of `w` each late."""

    def __init__(self, rng, kind):
        first, second = rng.uniform(0.5, 2), rng.uniform(0.1, 1)
        self.a, self.b = {
            "lag": (0.0, first),
            "two lags": (first * second, first + second),
            "resonant": (first**2, second * first),
        }[kind]
        self.valve, self.sensor, self.pipe = _GRID * rng.integers(1, 40, 3)
        self.reset, self.gain = rng.uniform(1, 4), 1.0
        # Around the gain at which the phase first passes half a turn.
        response = self._loop_response(np.geomspace(1e-3, 1e2, 5000))
        crossing = np.argmax(np.unwrap(np.angle(response)) < -np.pi)
        self.gain = rng.uniform(0.4, 1.4) / abs(response[crossing])

    def study(self, unit):
        times = {name: getattr(self, name) * unit for name in ("valve", "sensor", "pipe", "reset")}
        a, b = self.a * unit**2, self.b * unit
        states = {"y": {"guess": 0, "rate": "v" if a else f"push / {b}"}}
        states |= {"v": {"guess": 0, "rate": f"(push - {b}*v) / {a}"}} if a else {}
        states["total"] = {"initial": 0, "rate": "error"}
        move = f"u + {self.gain} * (error + total/reset)"
        model = {
            "parameters": times,
            "decisions": {"u": {"min": 0, "max": 1}},
            "disturbances": {"w": {"min": -1, "max": 1, "motion": "step"}},
            "definitions": {
                "error": "steady(y) - delay(y, sensor)",
                "push": f"delay({move}, valve) + (w + delay(w, pipe))/2 - y",
            },
            "states": states,
            "constraints": {"limit": "y <= 100"},
            "objective": {"maximize": "u"},
        }
        return Study({"study": {"horizon": _HORIZON * unit}, "model": model})

    def unstable_roots(self):
        """From the integrator's quarter turn, `1 + L` must end at no angle."""
        turned = np.unwrap(np.angle(1 + self._loop_response(np.geomspace(1e-6, 1e3, 400_000))))
        return -round(turned[-1] / np.pi)

    def peak(self, w, step):
        """By Heun's method."""
        late, pipe = round((self.valve + self.sensor) / step), round(self.pipe / step)
        y, v, total, moves, peak = 0.0, 0.0, 0.0, [0.0] * (late + 1), 0.0

        def rates(y, v, push):
            return (v, (push - y - self.b * v) / self.a) if self.a else ((push - y) / self.b, 0)

        for k in range(round(_HORIZON / step)):
            load = w if k >= pipe else w / 2
            dy, dv = rates(y, v, moves[k] + load)
            ey, ev = rates(y + step * dy, v + step * dv, moves[k + 1] + load)
            before, y, v = y, y + step * (dy + ey) / 2, v + step * (dv + ev) / 2
            total -= step * (before + y) / 2
            moves.append(self.gain * (total / self.reset - y))
            peak = max(peak, y)
        return peak

    def _loop_response(self, frequencies):
        s = 1j * frequencies
        controller = self.gain * (1 + 1 / (self.reset * s))
        return (
            controller * np.exp(-s * (self.valve + self.sensor)) / (self.a * s**2 + self.b * s + 1)
        )
