import numpy as np
import pytest
from scipy.special import gamma, kv

import plfe
from plfe.reference.basis import fourier_basis
from plfe.reference.covariance_mixtures import ROUGH, WIDTHS, build_covariances
from plfe.reference.line_fits import NodeLine
from plfe.reference.priors import Prior
from plfe.reference.svd import centred_nodes, paper_svd


def test_the_basis_has_the_singular_values_of_the_complex_one():
    nodes = centred_nodes(25)
    complex_basis = np.exp(2j * np.pi * np.outer(nodes, np.arange(-10, 11)) / 96)
    expected = np.linalg.svd(complex_basis, compute_uv=False)
    np.testing.assert_allclose(paper_svd(plfe.Parameters()).singular, expected, atol=1e-13)


@pytest.mark.parametrize(("order", "limit"), [(0, 1e-12), (1, 1e-11), (2, 1e-10)])
def test_the_factored_svd_keeps_its_digits(order, limit):
    svd, t = paper_svd(plfe.Parameters()), np.linspace(-12, 12, 201)
    fitted = svd.evaluation(t, order) @ (svd.left.T @ np.sin(0.3 * centred_nodes(25) + 1))
    expected = 0.3**order * np.sin(0.3 * t + 1 + order * np.pi / 2)
    assert np.abs(fitted - expected).max() < limit


def test_an_antiderivative_integrates():
    low, high = fourier_basis([-3.0, 5.0], 96, 4, derivative=-1)
    t, weights = np.polynomial.legendre.leggauss(20)
    np.testing.assert_allclose(high - low, 4 * weights @ fourier_basis(1 + 4 * t, 96, 4))


def test_a_weighted_fit_is_kriging_with_a_free_mean():
    spectrum, nodes, targets = plfe.Matern(1.5, 0.4), centred_nodes(9), np.array([-3.3, 0.5, 1.9])
    weights = spectrum.weights(96)

    def covariance(a, b):
        return (
            np.cos(2 * np.pi * (a[:, None] - b)[..., None] * np.arange(1, 193) / 96) @ weights[1:]
        )

    system = np.block([[covariance(nodes, nodes), np.ones((9, 1))], [np.ones((1, 9)), 0]])
    expected = np.linalg.solve(system, np.vstack([covariance(nodes, targets), np.ones(3)]))[:9].T
    fit = NodeLine(np.concatenate([nodes, targets]), np.arange(9)).fit(spectrum)
    np.testing.assert_allclose(fit.values[9:], expected, atol=1e-11)


@pytest.mark.parametrize(("nu", "kappa"), [(1.0, 0.1), (1.5, 0.4), (4, 1.2)])
def test_a_mixture_of_gaussians_is_the_matern_covariance(nu, kappa):
    mixture = build_covariances(Prior(plfe.Matern(nu, kappa))).mixture[ROUGH, :, 0]
    distance = np.arange(1, 17)
    z = kappa * distance
    expected = 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)
    found = np.exp(-((distance[:, None] / WIDTHS) ** 2) / 2) @ mixture
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: plfe.Matern(0, 1), "nu"),
        (lambda: plfe.Matern(1, float("nan")), "kappa"),
        (lambda: plfe.Parameters(T=1), "T must"),
        (lambda: plfe.Parameters(gamma=0.5), "gamma"),
        (lambda: plfe.Parameters(N=2.5), "N must"),
        (lambda: plfe.Parameters(N=10**6), "limit"),
        (lambda: Prior("cubic"), "prior"),
    ],
)
def test_bad_parameters_are_named(make, named):
    with pytest.raises(plfe.InputError, match=named):
        make()
