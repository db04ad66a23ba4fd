"""The Fourier matrix of Bacaër (2007), §3.2."""

from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Method, Quantity, size_field
from seasonal_jax.threshold.methods.renewal_algorithms import solve_renewal_form, unless_separable
from seasonal_jax.threshold.spectral.fourier_blocks import by_blocks, too_large
from seasonal_jax.threshold.spectral.fourier_matrix import FourierMatrix

_SIZES = (10, 32, 128)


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
        if isinstance(model, CompartmentModel):
            return too_large(model, self.harmonics)
        return unless_separable(model, cosine=False)

    def solve(self, model: Model, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        if isinstance(model, CompartmentModel):
            return by_blocks(model, quantity, tolerance, self.harmonics)
        given = self.harmonics is not None
        sizes = _SIZES if self.harmonics is None else (self.harmonics,)
        algorithms = tuple(FourierMatrix(size, given) for size in sizes)
        return solve_renewal_form(lambda _: algorithms, model, quantity, tolerance, given)
