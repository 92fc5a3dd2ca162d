"""Studies for the tests of stability."""

import numpy as np

import backoff_fw


def study(channels, inputs, outputs, controller, sample_time=1.0, **settings):
    model = {"kind": "transfer", "sample_time": sample_time, "channels": channels}
    return backoff_fw.Study(
        {
            "study": {"kind": "stability", "mend": False, **settings},
            "model": model | {"inputs": inputs, "outputs": outputs},
            "controller": controller,
        }
    )


def single_loop(channel, u=None, y=None, disturbance=1.0, **tuning):
    tuning = {"coefficients": 40, "prediction_horizon": 10, "control_horizon": 2} | tuning
    inputs, outputs = {"u": u or {}}, {"y": y or {}}
    return study({"y": {"u": channel}}, inputs, outputs, tuning, disturbance=disturbance)


def within(size, **more):
    return {"min": -size, "max": size, **more}


def fractionator(**changes):
    example = backoff_fw.load_example("shell-fractionator")
    return example.with_values({"study.mend": False} | changes)


def whole_fractionator():
    """All three loops (Prett and García, 1988), with three moves."""
    inputs, outputs = ("top_draw", "side_draw", "reflux_duty"), ("top", "side", "bottom")
    table = [
        [(4.05, 50, 27, 2.11), (1.77, 60, 28, 0.39), (5.88, 50, 27, 0.59)],
        [(5.39, 50, 18, 3.29), (5.72, 60, 14, 0.57), (6.90, 40, 15, 0.89)],
        [(4.38, 33, 20, 3.11), (4.42, 44, 22, 0.73), (7.20, 19, 0, 1.33)],
    ]
    channels = {
        y: {
            u: {"gain": gain, "lag": lag, "delay": delay, "gain_error": {f"{u}_error": error}}
            for u, (gain, lag, delay, error) in zip(inputs, row, strict=True)
        }
        for y, row in zip(outputs, table, strict=True)
    }
    tuning = {"coefficients": 50, "prediction_horizon": 8, "control_horizon": 3, "move_weight": 0.1}
    tuning["windows"] = {"top": [5, 7], "side": [3, 5], "bottom": [1, 3]}
    limits = dict.fromkeys(inputs, within(0.5, max_move=0.3)), dict.fromkeys(outputs, within(0.5))
    return study(channels, *limits, tuning, sample_time=6, mend=True)


def random_plant(seed):
    """One or two inputs and outputs, with lopsided limits, gain errors, and maybe soft limits."""
    rng = np.random.default_rng(seed)

    def limits():
        return {"min": -rng.uniform(0.3, 1.2), "max": rng.uniform(0.3, 1.2)}

    inputs = {
        f"u{i}": limits() | {"max_move": rng.uniform(0.2, 0.8)} for i in range(rng.integers(1, 3))
    }
    outputs = {f"y{i}": limits() for i in range(rng.integers(1, 3))}
    channels = {
        y: {
            u: {
                "gain": rng.choice([-1, 1]) * rng.uniform(0.5, 3),
                "lag": rng.uniform(0.8, 2.5),
                "delay": rng.uniform(0, 1.8),
                "gain_error": {f"e{rng.integers(3)}": rng.uniform(-0.5, 0.5)},
            }
            for u in inputs
        }
        for y in outputs
    }
    firsts = {y: int(rng.integers(1, 4)) for y in outputs}
    tuning = {
        "coefficients": 16,
        "prediction_horizon": 5,
        "control_horizon": int(rng.integers(1, 3)),
        "move_weight": {u: rng.uniform(0.05, 1) for u in inputs},
        "input_weight": rng.choice([0, 0.1]),
        "windows": {y: [first, first + 1] for y, first in firsts.items()},
    }
    if rng.random() < 0.3:
        tuning["soft_weight"] = rng.uniform(1, 20)
    start = str(rng.choice(["rest", "steady"]))
    made = study(channels, inputs, outputs, tuning, start=start)
    return made.with_values({"plugins.analyzer": {"runs": 32}})
