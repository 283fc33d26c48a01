"""Inference in a hidden Markov chain, on plain arrays and in logarithms. It knows no model."""
