"""Compiling, batching and distributing the work on many series."""
