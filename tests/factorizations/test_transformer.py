import pytest
from oracles import highs_error, hilbert
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.utils.estimator_checks import check_estimator

from chebgpu.sklearn import ChebyshevLowRank


def test_scikit_learns_own_checks():
    results = check_estimator(ChebyshevLowRank(effort="fast"), on_fail=None)
    assert [(own["check_name"], own["exception"]) for own in results if own["status"] == "failed"] == []


def test_transform_is_a_minimax_fit_that_beats_svd(rng):
    X, new = rng.standard_normal((2, 40, 15))
    ours, svd = ChebyshevLowRank(4, random_state=0).fit(X), TruncatedSVD(4).fit(X)
    errors = [abs(own.inverse_transform(own.transform(X)) - X).max() for own in (ours, svd)]
    assert errors[0] == pytest.approx(ours.error_) and errors[0] < 0.7 * errors[1]
    back = ours.inverse_transform(ours.transform(sparse.csr_array(new)))
    assert abs(back - new)[0].max() == pytest.approx(highs_error(ours.components_.T, new[0]))


def test_a_tolerance_sets_the_rank():
    model = ChebyshevLowRank(tol=1e-5).fit(hilbert(60, 50))
    assert model.error_ <= 1e-5 and len(model.get_feature_names_out()) == model.n_components_ < 8
