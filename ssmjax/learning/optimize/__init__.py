"""The optimiser. `minimize.py` calls `search.py`, which alternates two stages: preconditioning and descent.

Each stage, and each line search within one, has an ask-and-tell interface: it names a `trial` position and
is told the loss and gradient there. None calls the loss itself, so a fit compiles it in one place.
"""
