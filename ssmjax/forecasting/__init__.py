"""`Forecaster`: tables in, forecasts out, with backtests, scores and saving."""
