"""The model behind `auto`: many linear members on several scales, weighted by their past errors."""
