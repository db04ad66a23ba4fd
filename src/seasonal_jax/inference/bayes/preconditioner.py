"""Coordinates in which a posterior is close to a standard normal.

The posteriors of epidemic models lie along narrow, curved ridges. The preconditioner is a linear
map after a quadratic shear that follows the curve. Its Jacobian determinant is constant, so a poor
one slows a sampler and never biases it.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Floats

# The quadratic terms are in this many of the widest directions, and shift the narrower ones.
_LEADING = 3
# Beyond this many standard deviations there are no draws to fit, so those terms level off.
_SATURATION = 4.0
# In draws: the weight of the previous estimate per dimension, and the ridge penalty on each term.
_PRIOR_DRAWS, _RIDGE = 5, 20


class Preconditioner(eqx.Module):
    """point = centre + axes · y, where y = offset + root · z + quadratic · (products of y)."""

    centre: Floats
    axes: Floats
    offset: Floats
    root: Floats
    quadratic: Floats  # (size, leading, leading); [k, i, j] is 0 unless k > i ≥ j

    @classmethod
    def linear(cls, centre: Floats, axes: Floats) -> "Preconditioner":
        size, leading = len(centre), min(_LEADING, len(centre))
        return cls(centre, axes, np.zeros(size), np.eye(size), np.zeros((size, leading, leading)))

    def point(self, z: Any) -> Any:
        y = self.offset + self.root @ z
        for lead in range(self.quadratic.shape[1]):
            y += self.quadratic[:, lead] @ _products(y, jnp)[lead]
        return self.centre + self.axes @ y

    def z(self, point: Any) -> Any:
        y = np.linalg.solve(self.axes, point - self.centre)
        residuals = y - np.tensordot(self.quadratic, _products(y, np), 2)
        return np.linalg.solve(self.root, residuals - self.offset)

    def fitted_to(self, points: Floats) -> "Preconditioner":
        """Estimate it from draws, one a row. Where they are few it stays near this one."""
        (count, size), leading = points.shape, self.quadratic.shape[1]
        share, centre = count / (count + _PRIOR_DRAWS * size), points.mean(axis=0)
        previous = (1 - share) * self.axes @ self.axes.T
        variances, axes = np.linalg.eigh(share * _covariance(points) + previous)
        axes = (axes * np.sqrt(np.maximum(variances, 1e-15 * variances[-1])))[:, ::-1]
        y = np.linalg.solve(axes, (points - centre).T).T
        products = np.array([_products(row, np) for row in y])
        quadratic, residuals = np.zeros_like(self.quadratic), y.copy()
        for k in range(1, size):
            i, j = np.tril_indices(min(k, leading))
            terms = np.hstack([products[:, i, j], residuals[:, : min(k, leading)]])
            terms -= terms.mean(axis=0)
            normal = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
            quadratic[k, i, j] = np.linalg.solve(normal, terms.T @ y[:, k])[: len(i)]
            residuals[:, k] -= np.tensordot(products, quadratic[k], 2)
        root = np.linalg.cholesky(share * _covariance(residuals) + (1 - share) * np.eye(size))
        return Preconditioner(centre, axes, residuals.mean(axis=0), root, quadratic)


def _products(y: Any, xp: Any) -> Any:
    saturated = _SATURATION * xp.tanh(y[:_LEADING] / _SATURATION)
    return xp.outer(saturated, saturated)


def _covariance(rows: Floats) -> Floats:
    return np.atleast_2d(np.cov(rows.T))
