"""Minimising ½αᵀΣα − Cᵀα + l1·|β|₁ + ½·l2·|β|², with β_j = α_j·sqrt(Σ_jj), from Σ and C alone."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from streamdido.wasserstein.distributions import Array

# Directions of the correlation matrix weaker than this are rounding, not data.
RANK_TOLERANCE = 1e-12
_SAFE_DETERMINANT = 1e-10
_MAX_SWEEPS = 5000


def solve(sigma: Array, c: Array) -> Array:
    """The α of Σα = C. For collinear predictors, the one that no change of units affects."""
    if c.size:
        factor, alpha, failed = dposv(sigma, c)
        # The determinant of the correlation matrix bounds its weakest direction from below.
        root, scale = math.prod(factor.diagonal().tolist()), math.prod(sigma.diagonal().tolist())
        if not failed and root * root > _SAFE_DETERMINANT * scale > 1e-290:
            return alpha  # type: ignore[no-any-return]
    return invert(sigma) @ c


def invert(sigma: Array) -> Array:
    """Σ⁻¹, or a pseudo-inverse taken on standardised predictors."""
    unscale = _reciprocal_scale(sigma)
    scaling = np.outer(unscale, unscale)
    pseudo_inverse: Array = np.linalg.pinv(sigma * scaling, rcond=RANK_TOLERANCE, hermitian=True)
    return pseudo_inverse * scaling


def solve_penalised(sigma: Array, c: Array, l1: float, l2: float, start: Array) -> Array:
    """α by coordinate descent from `start` (Friedman, Hastie and Tibshirani 2010).

    Once the signs are right the answer is solved for exactly, so a good start needs no sweep and
    the result does not depend on it.
    """
    unscale = _reciprocal_scale(sigma)
    hessian = sigma * np.outer(unscale, unscale) + l2 * np.eye(len(c))
    target = c * unscale
    if not l1:
        return solve(hessian, target) * unscale
    varying = np.flatnonzero(unscale)
    beta = start * np.sqrt(sigma.diagonal())
    for _ in range(_MAX_SWEEPS):
        exact = _solve_with_signs(hessian, target, l1, np.sign(beta))
        if exact is not None:
            return exact * unscale
        before = beta.copy()
        for j in varying:
            pull = target[j] - hessian[j] @ beta + hessian[j, j] * beta[j]
            beta[j] = np.sign(pull) * max(abs(pull) - l1, 0.0) / hessian[j, j]
        if np.abs(beta - before).max() <= 1e-14 * np.abs(beta).max():
            break
    result: Array = beta * unscale
    return result


def largest_useful_l1(sigma: Array, c: Array) -> float:
    """The l1 from which on every α is zero."""
    return float(np.abs(c * _reciprocal_scale(sigma)).max(initial=0.0))


def _solve_with_signs(hessian: Array, target: Array, l1: float, signs: Array) -> Array | None:
    """The optimum if it has these signs, by the Karush-Kuhn-Tucker conditions."""
    active = signs != 0
    beta = np.zeros_like(target)
    beta[active] = solve(hessian[np.ix_(active, active)], (target - l1 * signs)[active])
    gradient = target - hessian @ beta
    stationary = np.abs(gradient - l1 * signs)[active] <= 1e-9 * (l1 + np.abs(target[active]))
    at_rest = np.abs(gradient[~active]) <= l1 * (1 + 1e-12)
    optimal = np.array_equal(np.sign(beta), signs) and stationary.all() and at_rest.all()
    return beta if optimal else None


def _reciprocal_scale(sigma: Array) -> Array:
    scale = np.sqrt(sigma.diagonal())
    reciprocal: Array = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    return reciprocal
