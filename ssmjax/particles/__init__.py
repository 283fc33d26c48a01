"""Particle filtering and particle Gibbs, for any model given as functions."""
