"""The table of methods, as a Fit reports it."""

from unittest import mock

import numpy as np
import pytest
from oracles import complex_normal
from scipy import sparse

import chebgpu
from chebgpu._backends.cpu import CpuBackend
from chebgpu._backends.interface import Status
from chebgpu._solvers import table
from chebgpu._solvers.methods import highs


def test_each_kind_of_problem_names_its_method(rng):
    band = sparse.diags_array([1.0, 2.0], offsets=[0, -100], shape=(200, 100))
    for method, V, count, options in (
        ("exchange", rng.normal(size=(30, 3)), 1, {}),
        ("sparse interior", band, 1, {}),
        ("interior", complex_normal(rng, 120, 48), 1, {}),
        ("cuts", complex_normal(rng, 30, 3), 3, {"real": True}),
        ("working sets", rng.normal(size=(40_000, 3)), 1, {"memory_limit": 2e6}),
    ):
        found = chebgpu.fit(V, rng.normal(size=(count, V.shape[0])), backend="cpu", **options)
        assert found.method.tolist() == [method] * count and found.outcome.tolist() == ["proven"] * count
        assert found.message == f"{count} of {count} proven optimal."


def test_only_the_problem_that_the_exchange_leaves_goes_on(rng):
    V, a, kernel = rng.normal(size=(30, 3)), rng.normal(size=(3, 30)), CpuBackend.fit

    def failing(backend, batch):
        output = kernel(backend, batch)
        output.status[1], output.x[1], output.error[1] = Status.UNCONVERGED, 0, abs(a[1]).max()
        return output

    with mock.patch.object(CpuBackend, "fit", failing):
        found = chebgpu.fit(V, a, backend="cpu")
    assert found.method.tolist() == ["exchange", "highs", "exchange"]
    assert found.x == pytest.approx(chebgpu.fit(V, a).x)


def test_an_unproven_fit_says_why_and_what_to_try(rng, backend):
    t = np.linspace(0, 1, 80)
    V = np.stack([np.polynomial.chebyshev.chebvander(2 * t - 1, 24), np.vander(t, 25)])
    with pytest.warns(chebgpu.ConvergenceWarning, match="better conditioned basis"):
        found = chebgpu.fit(V, rng.normal(size=80), backend=backend)
    assert found.outcome.tolist() == ["proven", "dependent columns"]
    assert found.message.startswith("1 of 2 proven optimal. The columns")


def test_a_long_sum_does_not_lift_the_bound_at_the_rounding_level(backend):
    t, rng = np.linspace(-1, 1, 785), np.random.default_rng(2)
    V = np.polynomial.chebyshev.chebvander(t, 127)
    a = (np.exp(rng.standard_normal((24, 1)) * t) * np.cos(rng.uniform(0, 3, (24, 1)) * t))[
        : 24 if backend == "cpu" else 3
    ]
    found = chebgpu.fit(V, a, backend=backend)
    rest = a - found.x.astype(np.longdouble) @ V.T
    refined = chebgpu.fit(V, rest.astype(float), backend="cpu")
    assert found.converged.all() and (found.lower_bound <= refined.error + 1e-17).all()


def test_an_x_that_breaks_its_constraints_is_replaced_or_named(rng):
    V, a, kernel = rng.normal(size=(30, 3)), rng.normal(size=(1, 30)), CpuBackend.fit
    limit = (np.ones(3), 5, None)

    def astray(backend, batch):
        output = kernel(backend, batch)
        output.status[:], output.x[:], output.error[:] = Status.UNCONVERGED, 0, output.lower_bound
        return output

    def unproven(task, so_far, solve=highs.solve):
        output = solve(task, so_far)
        output.status[:], output.lower_bound[:] = Status.UNCONVERGED, 0
        return output

    for fallback, outcome in ((unproven, "tight constraints"), (lambda *_: None, "broken constraints")):
        rows = (table.TABLE[3], table.TABLE[-1]._replace(solve=fallback))
        with (
            mock.patch.object(CpuBackend, "fit", astray),
            mock.patch.object(table, "TABLE", rows),
            pytest.warns(chebgpu.ConvergenceWarning),
        ):
            found = chebgpu.fit(V, a, constraints=limit, backend="cpu")
        assert found.outcome.tolist() == [outcome] and (found.x.sum() > 4.99) == (outcome != "broken constraints")


def test_the_interior_method_lists_no_dropped_row(rng):
    weights = 1.0 * (rng.random(160) < 0.7)
    found = chebgpu.fit(complex_normal(rng, 160, 48), complex_normal(rng, 160), weights=weights, backend="cpu")
    assert found.method == "interior" and weights[found.support[found.support >= 0]].all()
