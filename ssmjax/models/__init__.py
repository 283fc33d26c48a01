"""One module or folder per model."""
