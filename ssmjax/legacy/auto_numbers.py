"""The numbers of `auto` that files of format 2 lack. Never change them: those files forecast with them."""

import functools
from typing import Any

import jax
import numpy as np

from ssmjax.models.combination.surprises import Surprises
from ssmjax.models.combination.zeros import Zeros

_NUMBERS: dict[str, dict[str, Any]] = {
    "Weighting": {"prior_df": 3.0, "surprise_square": 6.0, "halving_step": 0.25, "least_inflated_lead": 0.4},
    "Surprises": {
        "threshold": 3.8,
        "threshold_growth": 0.3,
        "confirmations": 2.0,
        "longest_dip": 24.0,
        "longest_run": 3.0,
        "lasting_line": [2.5, -0.75],
        "rejection_power": 3,
    },
    "Zeros": {
        "log_prior": [
            [[0.0, 0.0, 0.0, -0.5]],
            [[-1.0, -1.0, -1.0, -1.5]],
            [[-2.5, -2.5, -2.5, -3.0]],
            [[-4.0, -4.0, -4.0, -4.5]],
        ],
        "temperature": 0.7,
        "weight_discount": 0.985,
        "rates": [0.005, 0.03, 0.08, 0.2],
        "persistences": [0.0, 0.3, 0.7, 0.99],
        "season_penalty": 1.5,
        "shrinkage": 1.0,
        "least_chance": 0.003,
        "rare_share": 0.01,
        "least_quiet": [16.0, 1.5],
        "ending_odds": 0.04,
        "closed_chance": 0.999,
        "open_factor": 0.02,
        "outage_power": 3,
    },
    "Record": {
        "power": 6,
        "largest_ratio": 6.0,
        "warm_up": 4.0,
        "least_size": 0.7,
        "prior_errors": 8.0,
        "least_prior": 0.001,
        "ridge": 150.0,
        "kept_gain": 0.2,
        "prior_turns": 3.0,
        "least_position_rate": 0.02,
        "prior_tail_errors": 30.0,
        "size_memory": 0.2,
        "recent_memory": 12.0,
        "recent_power": 0.7,
        "recent_reach": 2.0,
        "far_lead": 4.0,
        "least_growth": 0.1,
        "half_trust": [4.0, 10.0],
    },
    "Profiles": {
        "rates": [1.0, 0.3, 0.06, 0.4, 0.5, 1.0, 0.25],
        "correction_rates": [4.0, 0.8, 0.05],
        "largest_fast_rate": 0.6,
        "coefficient_memory": 30.0,
        "largest_drift": 0.01,
        "input_noise": 10.0,
    },
}
_STATIC = ("rejection_power", "outage_power", "power", "largest_ratio")


@functools.cache
def missing_fields(saved_name: str) -> dict[str, Any]:
    """The fields that the class of this name has gained since format 2."""
    if saved_name == "Combination":
        parts = {"surprises": Surprises(**_NUMBERS["Surprises"]), "zeros": Zeros(**_NUMBERS["Zeros"])}
        return jax.tree.map(np.asarray, parts)
    return {
        name: value if name in _STATIC else np.array(value) for name, value in _NUMBERS[saved_name].items()
    }
