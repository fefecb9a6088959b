"""SciPy's L-BFGS-B, with the trust-region method's interface and stopping rule."""

import numpy as np
import scipy  # It imports ``optimize``, which is slow to load, at the first use.
from numpy.typing import ArrayLike

from nlmlearn._types import Array
from nlmlearn.optimize.problem import (
    Bounds,
    Callback,
    Function,
    Result,
    Stop,
    feasible_start,
    projected_gradient_norm,
)


def lbfgsb(
    function: Function,
    x0: ArrayLike,
    bounds: Bounds | None = None,
    *,
    max_iter: int = 200,
    tol: float = 1e-6,
    callback: Callback | None = None,
) -> Result:
    """Minimise a smooth function within a box, by SciPy's L-BFGS-B.

    Parameters
    ----------
    function : callable
        Takes a vector and returns the value and the gradient.
    x0 : array-like
        The start, which is moved into the box.
    bounds : (lower, upper) or None, default=None
        Numbers or arrays, which may be infinite.
    max_iter : int, default=200
        The most accepted steps.
    tol : float, default=1e-6
        On :func:`projected_gradient_norm`.
    callback : callable or None, default=None
        Gets (x, value, residual) after each accepted step; a true result stops the method.

    Returns
    -------
    Result
        The best point, and why the method stopped.

    See Also
    --------
    trust_region : The paper's method.

    Examples
    --------
    >>> from nlmlearn.optimize import lbfgsb
    >>> lbfgsb(lambda x: (x @ x, 2 * x), [3.0, -2.0], bounds=([1, -5], 5)).x.round(4) + 0
    array([1., 0.])
    """
    x, lower, upper = feasible_start(x0, bounds)
    latest = function(x)
    point, n_evaluations = x, 1
    state = Result(
        x, latest[0], projected_gradient_norm(x, latest[1], lower, upper), 0, 1, Stop.STALLED
    )

    def evaluate(trial: Array) -> tuple[float, Array]:
        nonlocal point, latest, n_evaluations
        if not np.array_equal(trial, point):
            point, latest, n_evaluations = trial.copy(), function(trial), n_evaluations + 1
        return latest

    def accept(accepted: Array) -> None:
        nonlocal state
        value, gradient = evaluate(accepted)
        residual = projected_gradient_norm(point, gradient, lower, upper)
        stopped = bool(callback and callback(point, value, residual))
        reason = Stop.CALLBACK if stopped else Stop.STALLED
        state = Result(point, value, residual, state.n_iter + 1, n_evaluations, reason)
        if stopped or residual <= tol:
            raise StopIteration

    if state.residual > tol and max_iter > 0:
        scipy.optimize.minimize(
            evaluate,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            callback=accept,
            options={"maxiter": max_iter, "gtol": 0, "ftol": 1e-15},
        )
    reason = state.reason
    if state.residual <= tol:
        reason = Stop.CONVERGED
    elif state.n_iter >= max_iter:
        reason = Stop.MAX_ITER
    return state._replace(n_evaluations=n_evaluations, reason=reason)
