"""Models whose behaviour changes with a hidden Markov chain of regimes."""
