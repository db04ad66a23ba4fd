"""The Fourier matrix of Bacaër (2007), §3.2."""

from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Method, Quantity, size_field
from seasonal_jax.threshold.model_kinds import threshold_solver


class Fourier(Method):
    """The spectral radius of the matrix (f_{j−k} G_k), for −harmonics ≤ j, k ≤ harmonics.

    f_k are the Fourier coefficients of any season, and G_k is the kernel's transform at ikω. A
    compartment model has a block for each j and k. For short stages and strong seasons, rounding
    ruins the eigenvalue at every size; the error includes that, so such an answer is not `ok`.

    >>> round(float(sj.r0(sj.load("chikungunya"), method=sj.Fourier(harmonics=2))), 3)
    3.418
    """

    name = "fourier"
    harmonics: int | None = size_field("harmonics", 0, 512)

    def obstacle(self, model: Model) -> str | None:
        return threshold_solver(model).fourier_obstacle(self.harmonics)

    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        return threshold_solver(model).fourier(question, tolerance, self.harmonics)
