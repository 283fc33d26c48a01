"""The reduced-rank Gaussian process state-space model (Svensson, Solin, Särkkä and Schön 2016).

`structure` and `basis` define the model, and `dynamics` gives it under one posterior draw. `learning` runs
the `sampler`, whose `sweep` is a Hamiltonian move (`hamiltonian`, `metric`, `axes`), Metropolis `moves`, a
`regression` on the states, and new states. `filtering` and `paths` predict from the draws.
"""

from ssmjax.models.gpssm.basis import HilbertBasis, LinearBasis
from ssmjax.models.gpssm.covariances import CovariancePrior
from ssmjax.models.gpssm.model import GPStateSpace
from ssmjax.models.gpssm.sampler import ParticleGibbs

__all__ = ["CovariancePrior", "GPStateSpace", "HilbertBasis", "LinearBasis", "ParticleGibbs"]
