"""From files and dataframes to a panel of series. Nothing here knows JAX or a model."""
