"""How a signal is observed, where that is not through Gaussian noise."""
