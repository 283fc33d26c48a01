"""Small examples of every model, for the suite that all of them must pass.

Each module here defines `CASES`, a dict from a name to a function that builds a `Case`.
"""

import importlib
import pkgutil
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """A model that is ready to filter, and about 30 rows of data with a few NaN in `y`."""

    model: object
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray | None = None
    differentiable: bool = True
    """Whether the log likelihood is smooth, so that finite differences check its gradient."""
    forecast_error: float = 1e-8
    """How many standard deviations the first step's forecast may lie from the filter's prediction."""


def all_cases():
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    return {name: build for module in modules for name, build in module.CASES.items()}
