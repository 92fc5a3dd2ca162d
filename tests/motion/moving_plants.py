"""Small plants under moving disturbances, with closed forms."""

import math

from support import ode_study

from backoff_fw import verify


def moving(low=-0.1, high=0.1, motion="any", **keys):
    return {"min": low, "max": high, "nominal": 0, "motion": motion, **keys}


def plant(rates, limit="y <= 1", horizon=40, **model):
    """Each keyword that is a disturbance's table becomes one."""
    disturbances = {name: model.pop(name) for name in list(model) if "nominal" in model[name]}
    states = {
        name: r if isinstance(r, dict) else {"guess": 0, "rate": r} for name, r in rates.items()
    }
    return ode_study(
        horizon=horizon,
        states=states,
        disturbances=disturbances or {"w": moving()},
        constraints={"limit": limit},
        **model,
    )


def ringing(push="w", damping=0.2):
    return {"y": "v", "v": f"u + {push} - y - {2 * damping}*v"}


def overshoot(damping=0.2):
    """The peak after a unit step."""
    return 1 + math.exp(-math.pi * damping / math.sqrt(1 - damping**2))


def resonance(damping=0.2):
    """The peak under the worst signal from -1 to 1."""
    return overshoot(damping) / (2 - overshoot(damping))


def rise(study, u=0.5):
    """How far the worst case takes a quantity that rests at u, and whose limit is one."""
    return 1 - u - verify(study, {"u": u})["constraints"][0]["margin"]
