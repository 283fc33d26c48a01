"""What a fit minimises: forecast losses, sums over many series, and penalties."""
