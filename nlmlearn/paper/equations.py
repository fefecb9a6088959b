"""The paper's discrete optimality system, one function per equation.

Numbers are those of D'Elia, De los Reyes and Miniguano-Trujillo, *Bilevel parameter learning for
nonlocal image denoising models* (arXiv:1912.02347). Vectors are flat planes of a :class:`.Grid`.

The paper's adjoint has the right-hand side u_T − u, which is −∂ℓ/∂u. Ours has +∂ℓ/∂u, for any
loss ℓ, so p has the other sign, and both derivatives gain a minus.
"""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Affinity, AffinityGradient, Assembly
from nlmlearn.graph.laplacian import Laplacian
from nlmlearn.graph.solver import Solution, System


def nonlocal_means_kernel(weights: Array, radii: Sequence[int], threshold: float) -> Affinity:
    """Equation 5.10: γ_ij = exp(−Σ_τ w(τ) (f(i + τ) − f(j + τ))²), or 0 up to the threshold ι.

    ``weights`` is w over a patch of these (z, y, x) ``radii``, or a single number.
    :class:`.Assembly` evaluates the kernel on an image f, which gives Γ and its row sums η.
    """
    sizes = [2 * radius + 1 for radius in radii]
    if weights.size > 1 or max(sizes) == 1:
        return Affinity([weights], threshold=threshold)
    # A constant w makes the sum separable: one pass along each axis.
    lines = np.diag(np.subtract(sizes, 1)) + 1
    first, *others = (np.ones(line) for line in lines if line.max() > 1)
    return Affinity([first * weights, *others], threshold=threshold)


def nonlocal_system(
    laplacian: Laplacian, fidelity: Array, tol: float, max_iter: int, separate: bool = False
) -> System:
    """The matrix of equations 5.7 and 5.8: A = diag(λ) + diag(η) − Γ.

    It is symmetric positive definite, so conjugate gradients take the place of the paper's LGMRES.
    """
    return System(laplacian, fidelity, tol, max_iter, separate)


def state_equation(system: System, noisy: Array, start: Array | None = None) -> Solution:
    """Equation 5.7a, A u = λ ∘ f, solved for u − f: A (u − f) = −(diag(η) − Γ) f.

    In this form the solver's tolerance does not depend on the image's brightness.
    """
    return system.correction(noisy, start)


def adjoint_equation(system: System, by_state: Array, start: Array | None = None) -> Solution:
    """Equation 5.7b: A p = ∂ℓ/∂u."""
    return system.solve(by_state, start)


def derivative_by_fidelity(change: Array, adjoint: Array) -> Array:
    """The first term of equation 5.1: ∂j/∂λ = −(u − f) ∘ p at each pixel. ``change`` is u − f."""
    return np.asarray(-change * adjoint)


def derivative_by_weight(
    assembly: Assembly, state: Array, adjoint: Array, *, per_tap: bool, by_image: bool
) -> AffinityGradient:
    """Equation 5.9: ∂j/∂w = −p · (diag(η̂) − Γ̂) u, where Γ̂ = ∂Γ/∂w and η̂ holds its row sums.

    Γ̂ is never stored: the sum runs over edges, as −Σ Γ̂_ij (p_i − p_j)(u_i − u_j). The result's
    ``scale`` sums to the derivative with respect to log w. With ``per_tap`` its ``factors`` hold
    that with respect to each w(τ), and with ``by_image`` its ``guides`` hold that with respect to
    the image that the kernel compares.
    """
    return assembly.gradient(state, adjoint, factors=per_tap, guides=by_image)
