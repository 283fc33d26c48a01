"""Posteriors of parameters: the bridge to NumPyro, samplers and their diagnostics."""
