"""The optimiser: preconditioning, descent, and the derivative of the minimum that they find."""
