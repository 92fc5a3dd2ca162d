"""The minimum-time index: the LP search against the paper's MILP, and a large plant."""

import json
import sys

import measure
import numpy as np

import backoff_fw

EXAMPLES = ("distillation", "parallel-units", "stirred-tank")


def large_plant(states=30, inputs=10, seed=0):
    """Ten coupled units of three lags, whose analysers are slow.

    One fast sensor sees the sum of the units, and cannot tell the disturbances apart. So under
    `minimax`, ten events share their inputs until the analysers report.
    """
    rng = np.random.default_rng(seed)
    unit = np.array([[0.99, 0, 0], [0.01, 0.99, 0], [0, 0.02, 0.98]])
    # Mixing among like units keeps their sum blind to where a disturbance entered.
    mixing = rng.dirichlet(np.ones(inputs), inputs).T - np.eye(inputs)
    A = np.kron(np.eye(inputs), unit) + np.kron(0.002 * mixing, np.eye(3))
    E = np.kron(np.eye(inputs), [[0.01], [0], [0]])
    B = E @ (np.eye(inputs) + 0.02 * rng.normal(size=(inputs, inputs)))
    C = np.vstack([np.eye(states)[2::3], np.tile([1, 0, 0], inputs)])
    return {
        "study": {"kind": "min_time", "controller": "minimax"},
        "model": {
            "kind": "state_space",
            "sample_time": 1,
            **{name: matrix.tolist() for name, matrix in zip("ABCE", (A, B, C, E), strict=True)},
            "inputs": {"valve": {"size": inputs, "min": -1, "max": 1.1}},
            "disturbances": {"load": {"size": inputs, "min": -0.9, "max": 0.9}},
            "outputs": {"quality": {"size": inputs, "measurement_delay": 63}, "total": {}},
        },
    }


def solve_large():
    result = backoff_fw.run(backoff_fw.Study(large_plant()))
    print(json.dumps({key: result[key] for key in ("status", "index", "identification_time")}))


def compare_optimizers():
    registry, seconds, answers = backoff_fw.Registry(), {}, {}
    for name in ("bisection", "milp"):
        changes = {"plugins.optimizer": name, "solvers.milp": "highs"}
        studies = [backoff_fw.load_example(example).with_values(changes) for example in EXAMPLES]
        seconds[name], results = measure.call(
            lambda studies=studies: [backoff_fw.run(study, registry=registry) for study in studies],
            repeats=7,
        )
        answers[name] = [[event["time"] for event in result["events"]] for result in results]
        print(f"three examples, {name}: {seconds[name]:.3f} s")
    if answers["bisection"] != answers["milp"]:
        raise SystemExit(f"The optimizers disagree: {answers}")
    measure.target("bisection / milp", seconds["bisection"] / seconds["milp"], 0.1)


def main():
    compare_optimizers()
    large = measure.process(__file__, "large", repeats=1)
    answer = json.loads(large.output)
    print(f"30 states, 10 inputs, 10 disturbances, minimax: {answer}")
    if answer["status"] != "solved" or answer["index"] < 200:
        raise SystemExit("The large plant should be solved, and take 200 steps or more.")
    measure.target("large plant, processor seconds", large.cpu_seconds, 60)
    measure.target("large plant, MB", large.megabytes, 1024)


if __name__ == "__main__":
    solve_large() if sys.argv[1:] == ["large"] else main()
