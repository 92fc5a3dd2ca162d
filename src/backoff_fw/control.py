"""Linear systems, sampling and predictive control, for plugins that work with a controller."""

from backoff_fw._control.control_law import ControlLaw, Move, Tuning, TuningParameter
from backoff_fw._control.discretization import (
    DelayLine,
    discretize,
    split_delay,
    whole_samples,
    zero_order_hold,
)
from backoff_fw._control.discretizer import Discretizer
from backoff_fw._control.linear_system import LinearSystem, markov_parameters, spectral_radius
from backoff_fw._control.linearization import Linearization, Linearizer, Tangent
from backoff_fw._control.parametric_qp import ActiveSet, CriticalRegion, ParametricQp, QpSolutions
from backoff_fw._control.sampled_plant import Integration, Sample, SampledPlant, Segment
from backoff_fw._control.weights import by_element, unknown_names

__all__ = [
    "ActiveSet",
    "ControlLaw",
    "CriticalRegion",
    "DelayLine",
    "Discretizer",
    "Integration",
    "LinearSystem",
    "Linearization",
    "Linearizer",
    "Move",
    "ParametricQp",
    "QpSolutions",
    "Sample",
    "SampledPlant",
    "Segment",
    "Tangent",
    "Tuning",
    "TuningParameter",
    "by_element",
    "discretize",
    "markov_parameters",
    "spectral_radius",
    "split_delay",
    "unknown_names",
    "whole_samples",
    "zero_order_hold",
]
