"""The continued fraction of Bacaër & Ouifki (2007)."""

from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Method, Quantity, size_field
from seasonal_jax.threshold.model_kinds import threshold_solver
from seasonal_jax.threshold.model_kinds.renewal import FRACTIONS
from seasonal_jax.threshold.spectral.continued_fraction import Fraction


class ContinuedFraction(Method):
    """R0/G_0 − 1 = 2 Re(q/z_1), where z_k = R0/G_k − 1 − q/z_{k+1} and q = ε²/4.

    For a contact rate that is a cosine of amplitude ε. A root is accepted only if its eigenfunction
    is positive, which shows that no root is larger. `depth` is the last k that is kept.

    >>> model = sj.Renewal(sj.Cosine(3, 0.8), sj.Window(0.5))
    >>> round(float(sj.r0(model, method=sj.ContinuedFraction())), 6)
    1.338017
    """

    name = "continued-fraction"
    depth: int | None = size_field("depth", 1, 16384)

    def obstacle(self, model: Model) -> str | None:
        return threshold_solver(model).separable_obstacle(cosine=True)

    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        given = self.depth is not None
        chain = Fraction.chain(self.depth, ()) or FRACTIONS
        return threshold_solver(model).solve_renewal_form(
            lambda _: chain, question, tolerance, given
        )
