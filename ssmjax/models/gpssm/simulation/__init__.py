"""Fitting a GP state-space model for long simulations, where particle Gibbs fits it for single steps."""
