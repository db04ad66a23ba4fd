"""Coordinates in which a posterior is close to a standard normal.

The posteriors of epidemic models lie along narrow, curved ridges. A frame is a linear map after a
quadratic shear that follows the curve. Its Jacobian is constant, so a poor frame slows a sampler
and never biases it.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Floats

# The widest directions, this many, bend the narrower ones.
_LEADS = 3
# Beyond this many standard deviations there are no draws to fit, so a bend levels off.
_REACH = 4.0
# How many draws the last frame counts for, for each dimension, and a straight one for each bend.
_MEMORY, _STIFFNESS = 5, 20


class Preconditioner(eqx.Module):
    """point = centre + axes · y, where y = offset + root · z + bends · (products of earlier y)."""

    centre: Floats
    axes: Floats
    offset: Floats
    root: Floats
    bends: Floats  # (size, leads, leads); [k, i, j] is 0 unless k > i ≥ j

    @classmethod
    def straight(cls, centre: Floats, axes: Floats) -> "Preconditioner":
        size, leads = len(centre), min(_LEADS, len(centre))
        return cls(centre, axes, np.zeros(size), np.eye(size), np.zeros((size, leads, leads)))

    def point(self, z: Any) -> Any:
        y = self.offset + self.root @ z
        for lead in range(self.bends.shape[1]):
            y += self.bends[:, lead] @ _products(y, jnp)[lead]
        return self.centre + self.axes @ y

    def z(self, point: Any) -> Any:
        y = np.linalg.solve(self.axes, point - self.centre)
        straightened = y - np.tensordot(self.bends, _products(y, np), 2)
        return np.linalg.solve(self.root, straightened - self.offset)

    def fitted_to(self, points: Floats) -> "Preconditioner":
        """The frame of these draws, one a row. Where they are few it stays near this one."""
        (count, size), leads = points.shape, self.bends.shape[1]
        share, centre = count / (count + _MEMORY * size), points.mean(axis=0)
        remembered = (1 - share) * self.axes @ self.axes.T
        variances, axes = np.linalg.eigh(share * _covariance(points) + remembered)
        axes = (axes * np.sqrt(np.maximum(variances, 1e-15 * variances[-1])))[:, ::-1]
        y = np.linalg.solve(axes, (points - centre).T).T
        products, bends = np.array([_products(row, np) for row in y]), np.zeros_like(self.bends)
        straightened = y.copy()
        for k in range(1, size):
            i, j = np.tril_indices(min(k, leads))
            terms = np.hstack([products[:, i, j], straightened[:, : min(k, leads)]])
            terms -= terms.mean(axis=0)
            normal = terms.T @ terms + _STIFFNESS * np.eye(terms.shape[1])
            bends[k, i, j] = np.linalg.solve(normal, terms.T @ y[:, k])[: len(i)]
            straightened[:, k] -= np.tensordot(products, bends[k], 2)
        root = np.linalg.cholesky(share * _covariance(straightened) + (1 - share) * np.eye(size))
        return Preconditioner(centre, axes, straightened.mean(axis=0), root, bends)


def _products(y: Any, xp: Any) -> Any:
    levelled = _REACH * xp.tanh(y[:_LEADS] / _REACH)
    return xp.outer(levelled, levelled)


def _covariance(rows: Floats) -> Floats:
    return np.atleast_2d(np.cov(rows.T))
