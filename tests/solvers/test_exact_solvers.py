import numpy as np
import pytest

from plfe import Parameters
from plfe.reference.basis import fourier_basis
from plfe.solvers.exact import cut
from plfe.solvers.exact.rectangle import build_references, evaluation, fit_rectangles
from plfe.solvers.exact.trapezoid import transfer

REFERENCES = build_references(Parameters())


def test_the_completed_value_is_the_papers():
    # Few modes and noisy data, so that the answer is not simply the function's own value.
    parameters, stretch = Parameters(T=2, gamma=2, N=4), 1.07
    references = build_references(parameters)
    known = np.random.default_rng(0).normal(size=parameters.nodes)
    nodes = np.append(references.crowded_nodes, 2 * stretch - 1)
    matrix = fourier_basis(nodes, 2 * parameters.T, parameters.N)
    discarded = np.linalg.svd(matrix)[0][:, matrix.shape[1] :]
    expected = np.linalg.lstsq(discarded[-1:].T, -discarded[:-1].T @ known)[0][0]
    completed = transfer(known[None, None], references, np.array([[stretch]]))[0, 0, -1]
    assert completed == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("stretch", [None, np.array([[1.02]])])
def test_the_transfer_gives_the_function_at_even_nodes(stretch):
    line = np.sin(2 * (REFERENCES.crowded_nodes + 1))
    expected = np.sin(np.linspace(0, 4, 25) * (1 if stretch is None else 1.02))
    assert np.abs(transfer(line[None, None], REFERENCES, stretch) - expected).max() < 1e-12


def test_the_tensor_fit_is_the_dense_least_squares_fit():
    parameters = Parameters(T=2, gamma=2, N=3)
    references = build_references(parameters)
    values = np.random.default_rng(0).normal(size=(parameters.nodes,) * 2)
    basis = fourier_basis(references.even_nodes, 2 * parameters.T, parameters.N)
    dense = np.kron(basis, basis)
    expected = dense @ np.linalg.lstsq(dense, values.ravel())[0]
    at_nodes = evaluation(references.even, references.even_nodes)
    (coefficients,) = fit_rectangles(values[None], np.ones((1, 2), bool), references)
    assert (at_nodes @ coefficients @ at_nodes.T).ravel() == pytest.approx(expected, abs=1e-10)


def test_a_cut_fit_on_a_wedge_holds_between_its_points():
    x, share = np.cos(np.pi * np.random.default_rng(0).random((2, 3000)))
    y, known = share * (x + 1) / 2, slice(2500)
    values = np.exp(1j * x * y) / (4 + x)
    coefficients = cut.fit_cut(x[known], y[known], values[known])
    fitted = ((cut.frame(x) @ coefficients) * cut.frame(y)).sum(axis=1)
    assert np.abs(fitted - values)[2500:].max() < 1e-9
