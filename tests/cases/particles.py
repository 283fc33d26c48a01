import numpy as np

from tests.cases import Case
from tests.particles.state_spaces import Volatility

Y = np.where(np.isin(np.arange(30), [4, 22]), np.nan, np.random.default_rng(0).normal(size=30))

CASES = {"particles": lambda: Case(Volatility(0.1, 0.9, 0.3), np.arange(30.0), Y, differentiable=False)}
