"""What concrete times tell the compiler: on irregular ones, the paths for a grid need not be compiled."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np

from ssmjax.core.checks import as_floats, is_concrete

SHORTEST = 16_384
"""A shorter series would not repay the time to compile a path for the settled gain."""

# Part of every jit's key. It only ever changes the speed, since every path gives the same result.
_irregular = jax.make_user_context(False)


def may_be_regular() -> bool:
    return not _irregular.value


def spacing_of(t: Any) -> AbstractContextManager:
    """A context in which `may_be_regular` is false if `t` is long, and hardly a step repeats."""
    t = as_floats(t, "t")
    if not is_concrete(t) or t.shape[-1] < SHORTEST:
        return nullcontext()
    steps = np.diff(np.asarray(t))
    repeated = np.abs(np.diff(steps)) <= 1e-6 * steps[..., 1:]
    return _irregular(True) if repeated.mean() < 0.1 else nullcontext()
