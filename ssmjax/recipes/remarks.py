"""What `summary()` says of a model's present state.

A remark goes by the model's class and not by the recipe's name, so that a saved model keeps its remark
whatever that name has come to mean.
"""

import numpy as np

from ssmjax.core.model import Model, State
from ssmjax.legacy.ensemble import Ensemble
from ssmjax.models.combination.model import Combination
from ssmjax.models.combination.network import Corrected
from ssmjax.models.scaled import unscaled


def remark(model: Model, state: State) -> str | None:
    model = unscaled(model)
    if isinstance(model, Corrected):
        model, state = model.model, state.inner
    if isinstance(model, Ensemble):
        scores = model.logits(state.scores)
        weights = np.exp(scores - scores.max())
        return f"{weights @ model.is_log / weights.sum():.0%} on the log scale"
    if isinstance(model, Combination):
        scores = model.weighting.logits(state.scores.log_likelihood)
        weights = np.exp(scores - scores.max()).sum(0)
        names = model.preprocessing.transforms.names
        share = 0 if state.violations.below else weights[-1] / weights.sum()
        return f"{share:.0%} on the {names[-1]} scale"
    return None
