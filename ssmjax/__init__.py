"""Differentiable state-space forecasting in JAX."""

import time as _time

import lazy_loader

from ssmjax.core.first_import import import_equinox_with_jax as _import_equinox_with_jax
from ssmjax.core.xla import compile_loops_whole as _compile_loops_whole

__version__ = "0.2.0"
_IMPORTED_AT = _time.time()
_compile_loops_whole()
_import_equinox_with_jax()

# The public names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
