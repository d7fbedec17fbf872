"""Independent answers: HiGHS for linear programs, Clarabel for cones."""

import functools

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import orth
from scipy.optimize import linprog

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def highs_error(V, a, G=None, h=None):
    """min max|a - V x| subject to G x >= h; None if infeasible."""
    ones = np.ones((len(a), 1))
    rows, limits = np.block([[V, -ones], [-V, -ones]]), np.r_[a, -a]
    if G is not None:
        rows, limits = np.vstack([rows, np.c_[-G, np.zeros(len(G))]]), np.r_[limits, -h]
    return linprog(np.eye(V.shape[1] + 1)[-1], rows, limits, bounds=(None, None), options=TIGHT).fun


def highs_x(V, a, bounds=(None, None)):
    """Its answer, or zeros where it finds none."""
    ones, r = np.ones((len(a), 1)), V.shape[1]
    rows = np.block([[V, -ones], [-V, -ones]])
    found = linprog(np.eye(r + 1)[-1], rows, np.r_[a, -a], bounds=[tuple(bounds)] * r + [(0, None)])
    if not found.success:
        return np.zeros(r)
    return found.x[:-1] if tuple(bounds) == (None, None) else np.clip(found.x[:-1], *bounds)


def refined_highs_error(V, a):
    """For ill-conditioned problems: on an orthonormal basis, from the least-squares residual."""
    Q = orth(V / np.where(V.any(axis=0), abs(V).max(axis=0), 1))
    size = abs(a).max() or 1.0
    residual = a / size - Q @ (Q.T @ (a / size))
    scale = abs(residual).max() or 1.0
    return highs_error(Q, residual / scale) * scale * size


def cone_program(c, A, b, cones, P=None, tol=1e-10):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    P = sparse.csc_matrix((len(c), len(c))) if P is None else sparse.csc_matrix(np.triu(P))
    solution = clarabel.DefaultSolver(P, c, sparse.csc_matrix(A), b, cones, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return solution


def clarabel_complex_error(V, a):
    return clarabel_complex(V, a).obj_val


def clarabel_complex(V, a, tol=1e-10):
    import clarabel

    n, r = V.shape
    A, b = np.zeros((n, 3, 2 * r + 1)), np.c_[np.zeros(n), a.real, a.imag]
    A[:, 0, -1], A[:, 1, :-1], A[:, 2, :-1] = -1, np.c_[V.real, -V.imag], np.c_[V.imag, V.real]
    return cone_program(
        np.eye(2 * r + 1)[-1], A.reshape(3 * n, -1), b.ravel(), [clarabel.SecondOrderConeT(3)] * n, tol=tol
    )


def clarabel_one_sided_error(V, a, p):
    """Minimises the sum of t subject to t >= (a - V x)^p and V x <= a."""
    import clarabel

    n, r = V.shape
    A, b = np.zeros((n, 3, r + n)), np.c_[np.zeros(n), np.ones(n), a]
    A[:, 0, r:], A[:, 2, :r] = -np.eye(n), V
    A, b = np.vstack([np.c_[V, np.zeros((n, n))], A.reshape(3 * n, -1)]), np.r_[a, b.ravel()]
    cones = [clarabel.NonnegativeConeT(n), *[clarabel.PowerConeT(1 / p)] * n]
    return cone_program(np.r_[np.zeros(r), np.ones(n)], A, b, cones).obj_val ** (1 / p)


def assert_certified(V, a, fit, weights=None, rtol=1e-9):
    """The three lines that prove one fit optimal, and that `error` is that of x."""
    weights = np.ones(len(a)) if weights is None else weights
    used, rows, dual = weights > 0, fit.support[fit.support >= 0], fit.dual[fit.support >= 0]
    assert fit.converged
    assert not fit.dual[fit.support < 0].any() and (np.diff(rows) > 0).all()
    np.testing.assert_allclose(V[rows].T @ dual, 0, atol=1e-10)
    np.testing.assert_allclose((abs(dual) / weights[rows]).sum(), 1, rtol=rtol)
    np.testing.assert_allclose([(dual @ a[rows]).real, fit.error], fit.lower_bound, rtol=rtol)
    np.testing.assert_allclose(
        abs(weights[used] * (a[used] - V[used].astype(fit.dual.dtype) @ fit.x)).max(), fit.error, rtol=1e-11
    )


def member(fit, index):
    return type(fit)(**{name: value[index] for name, value in vars(fit).items() if value is not None})


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def true_error(A, result, weights=1.0):
    def wide(array):
        return np.asarray(array, np.result_type(array, float))

    if hasattr(result, "cores"):
        dense = functools.reduce(functools.partial(np.tensordot, axes=1), map(wide, result.cores))[0, ..., 0]
    elif hasattr(result, "core"):
        dense = functools.reduce(
            functools.partial(np.tensordot, axes=(0, 1)), map(wide, result.factors), wide(result.core)
        )
    else:
        operands = (item for k, factor in enumerate(result.factors) for item in (wide(factor), [k, 20]))
        dense = np.einsum(*operands, range(len(result.factors)))
    return np.where(np.greater(weights, 0), abs(np.asarray(A) - dense) * weights, 0).max()


def hilbert(*shape):
    return 1 / (sum(np.indices(shape)) + len(shape))


def spline_basis(r):
    """The r cubic B-splines on even knots in (0, 1), as a function of the points."""
    return BSpline(np.r_[0, 0, 0, np.linspace(0, 1, r - 2), 1, 1, 1], np.eye(r), 3)
