import numpy as np

from chirpflow.kernels.paper.gaussians import Span
from chirpflow.kernels.paper.l2 import gram, least_squares, residual_products, solve

W = np.arange(600.0)
WEIGHTS = np.where(W == 0, 0.5, 1.0)
SPAN = Span(0.0, 599.0)
# In order of their upper ends: one that meets its mirror image, two that overlap, and one apart.
GAUSSIANS = np.array([[1.0, 8, 60], [2, 50, 200], [-1, 70, 150], [1, 400, 90]])


def modes(gaussians):
    x = [(side * W - gaussians[:, 1:2]) / np.sqrt(gaussians[:, 2:]) for side in (1, -1)]
    return np.stack([sum(z**p * np.exp(-(z**2) / 2) for z in x) for p in range(3)], 1).reshape(-1, W.size)


def dense(matrix):
    lower = np.zeros((matrix.base.size,) * 2)
    for i, (base, first) in enumerate(zip(matrix.base, matrix.first, strict=True)):
        lower[i, first : i + 1] = matrix.values[base + first : base + i + 1]
    return lower + np.tril(lower, -1).T


def test_the_closed_form_products_equal_the_integrals():
    expected = (modes(GAUSSIANS) * WEIGHTS) @ modes(GAUSSIANS).T
    np.testing.assert_allclose(dense(gram(GAUSSIANS, 3, 0.0)), expected, atol=1e-10)


def test_gaussians_apart_take_no_room():
    apart = np.array([[1.0, 50 + 100 * k, 4] for k in range(1000)])
    assert gram(apart, 1, 0.0).values.size == 1000


def test_the_solver_agrees_with_numpy():
    matrix, vector = gram(GAUSSIANS, 3, 0.0), np.arange(12.0)
    expected = np.linalg.solve(dense(matrix), vector)
    assert solve(matrix, vector)
    np.testing.assert_allclose(vector, expected, rtol=1e-8)


def test_the_analytic_gradient_of_q_equals_its_differences():
    amplitude = (GAUSSIANS[:, 0] @ modes(GAUSSIANS + np.array([0, 2, 20]))[::3]) + 0.01 * np.cos(W / 9)

    def q(gaussians):
        basis = modes(gaussians)[::3]
        f = basis @ (WEIGHTS * amplitude)
        return f @ np.linalg.solve((basis * WEIGHTS) @ basis.T, f)

    gaussians, products = GAUSSIANS.copy(), np.empty((4, 3))
    value, count = least_squares(amplitude, SPAN, 0.0, gaussians, products)
    np.testing.assert_allclose([value, count], [q(GAUSSIANS), 4])
    alpha, _, sigma = gaussians.T
    rest = residual_products(gaussians, products, gram(gaussians, 3, 0.0)).reshape(4, 3)
    analytic = {1: 2 * alpha / np.sqrt(sigma) * rest[:, 1], 2: alpha / sigma * rest[:, 2]}
    for k, column in np.ndindex(4, 2):
        step = np.zeros((4, 3))
        step[k, column + 1] = 1e-3
        difference = (q(GAUSSIANS + step) - q(GAUSSIANS - step)) / 2e-3
        np.testing.assert_allclose(analytic[column + 1][k], difference, rtol=1e-5)


def test_two_gaussians_in_one_place_share_the_height():
    twins = np.array([[1.0, 100, 50], [1.0, 100, 50]])
    least_squares(3 * modes(twins)[0], SPAN, 1e-10, twins, np.empty((2, 3)))
    np.testing.assert_allclose(twins[:, 0], 1.5, rtol=1e-4)
