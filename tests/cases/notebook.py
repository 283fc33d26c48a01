"""The model that the notebook on writing your own defines, taken from the notebook itself."""

import json
from pathlib import Path

import numpy as np

from tests.cases import Case


def smoothing():
    notebook = json.loads((Path(__file__).parents[2] / "notebooks" / "8-your-own-model.ipynb").read_text())
    names = {"__name__": __name__}
    exec("".join(notebook["cells"][1]["source"]), names)
    y = np.random.default_rng(0).normal(size=30)
    y[[4, 22]] = np.nan
    return Case(names["Smoothing"](0.3, 1.2, 0.1), np.arange(30.0), y)


CASES = {"from the notebook": smoothing}
