"""Seasonal vector autoregression (Busseti, 2019). Numbers of equations and sections are the paper's.

`learn.py` fits in NumPy: `baseline`, then `estimate` for the kernel, `validate` and `heldout` for its
settings, and `calibrate` for the intervals. `model.py` forecasts in JAX: `state` onward from the latest row,
`windows` at any times, both by `kernels` and `intervals`.
"""

from ssmjax.models.seasonal.model import SeasonalAutoregression

__all__ = ["SeasonalAutoregression"]
