"""Whether Markov chains have mixed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

_LARGEST_R_HAT = 1.1


class Diagnostics(NamedTuple):
    """Split R-hat and effective sample size, for each entry of each named quantity."""

    r_hat: dict[str, np.ndarray]
    effective_sample_size: dict[str, np.ndarray]

    @property
    def mixed(self) -> bool:
        """Whether every R-hat is at most 1.1."""
        return all((value <= _LARGEST_R_HAT).all() for value in self.r_hat.values())


def diagnose(samples: dict[str, Float[Array, "chain draw ..."]]) -> Diagnostics:
    """An entry that never moves, or has under four draws, has not mixed: its R-hat is infinite."""
    r_hat, effective = {}, {}
    for name, value in samples.items():
        draws = np.asarray(value, dtype=float)
        if draws.shape[1] < 4:
            r_hat[name], effective[name] = np.full(draws.shape[2:], np.inf), np.ones(draws.shape[2:])
            continue
        with np.errstate(all="ignore"):
            r_hat[name] = np.nan_to_num(split_gelman_rubin(draws), nan=np.inf, posinf=np.inf)
            effective[name] = np.nan_to_num(effective_sample_size(draws), nan=1.0)
    return Diagnostics(r_hat, effective)
