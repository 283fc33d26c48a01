"""Kernels whose value is a vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ssmjax.core.checks import as_floats
from ssmjax.core.parameters import parameter
from ssmjax.kernels.base import Kernel
from ssmjax.kernels.parts import Part


class MultiOutput(Kernel):
    r"""Several outputs, each a weighted sum of independent copies of one kernel.

    $$
    \operatorname{cov}(f_i(t), f_j(t + \tau)) = (W W^\top)_{ij} \, k(\tau)
    $$

    A sum of these is the linear model of coregionalisation. With the Cholesky factor of a covariance between
    places as $W$, it is a separable process in space and time. In a sum, a plain kernel is shared by all the
    outputs. `y` is times by outputs, with NaN for an output that was not seen at a time.

    Args:
        kernel: $k$, of one output. Its variance and the size of $W$ do the same thing, so fix one in `fit`.
        loadings: $W$, as outputs by copies. A vector is one copy.

    Example:
        ```python
        bands = sj.GaussianProcess(sj.MultiOutput(sj.Matern(1, 1.0, 20.0), [[1.0], [0.6]]), 0.01)
        sj.log_likelihood(bands, t, np.column_stack([y, 0.6 * y]))
        ```
    """

    kernel: Kernel
    loadings: Float[Array, "output copy"] = parameter(role="dynamics", ndim=2)

    def __init__(self, kernel: Kernel, loadings: ArrayLike) -> None:
        if not isinstance(kernel, Kernel) or kernel.output_shape:
            raise TypeError(
                f"kernel must be a kernel of one output, such as Matern(order=1); got {kernel!r}."
            )
        found = as_floats(loadings, "loadings")
        if found.ndim not in (1, 2) or not found.size:
            raise ValueError(f"loadings must be outputs by copies of the kernel, got shape {found.shape}.")
        self.kernel, self.loadings = kernel, found.reshape(len(found), -1)  # type: ignore[assignment]

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.kernel.stationary

    @property
    def input_size(self) -> int:
        return self.kernel.input_size

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.loadings.shape[-2:-1]

    @property
    def label(self) -> str:
        return self.kernel.label

    def check(self, t: ArrayLike) -> None:
        self.kernel.check(t)

    def parts(self, step: Array, x: Array | None) -> list[Part]:
        def copied(part: Part) -> Part:
            copies, count = self.loadings.shape[1], part.diffuse.shape[1]
            part = jax.tree.map(
                lambda leaf: (np if isinstance(leaf, np.ndarray) else jnp).tile(leaf, copies), part
            )
            return part._replace(
                observation=part.observation[:, None] * self.loadings.repeat(count, 1), level=None
            )

        return list(map(copied, self.kernel.marked_parts(step, x)))
