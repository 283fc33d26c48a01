"""A model's free parameters: finding them by name, and their map to unconstrained numbers."""
