"""The model protocol, the verbs over it, predictions and parameter constraints."""
