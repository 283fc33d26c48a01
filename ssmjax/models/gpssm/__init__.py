"""The reduced-rank Gaussian process state-space model (Svensson, Solin, Särkkä and Schön 2016)."""

from ssmjax.models.gpssm.basis import HilbertBasis, LinearBasis
from ssmjax.models.gpssm.model import GPStateSpace
from ssmjax.models.gpssm.regression import CovariancePrior
from ssmjax.models.gpssm.sampler import ParticleGibbs

__all__ = ["CovariancePrior", "GPStateSpace", "HilbertBasis", "LinearBasis", "ParticleGibbs"]
