"""The model behind `auto`: many linear members on several scales, combined by their record."""
