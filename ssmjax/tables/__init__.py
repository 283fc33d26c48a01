"""Dataframes and files in, forecasts out."""
