"""Pictures of forecasts and of models. matplotlib is imported when the first one is drawn."""
