"""How each `--model` name turns a raw series into a model. A recipe is imported when it is first used."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ssmjax.recipes.base import Recipe

_MODULES = {
    "auto": "auto.recipe",
    "gp": "gp",
    "student-t": "student_t",
    "online-gp": "online_gp",
    "seasonal": "seasonal",
    "switching": "switching",
    "gpssm": "gpssm",
    "switching-vb": "switching_vb",
    "gpssm-simulation": "gpssm:SIMULATION",
    "factor": "vector:FACTOR",
    "varmax": "vector:VARMAX_RECIPE",
}
"""Where each name's recipe is defined, and its name there unless that is `RECIPE`."""
MODEL_NAMES = tuple(_MODULES)
JOINT_NAMES = ("seasonal", "factor", "varmax")
"""Those whose recipe is `joint`. A table is read before its recipe is imported, which loads JAX."""


def check_model_name(name: str) -> None:
    if name not in MODEL_NAMES:
        raise ValueError(f"There is no model named {name!r}. Choose one of: {', '.join(MODEL_NAMES)}.")


def find_recipe(name: str) -> "Recipe":
    check_model_name(name)
    module, _, attribute = _MODULES[name].partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute or "RECIPE")
