"""Truncated directions still whiten, and keep their determinant."""

import numpy as np
import pytest
from scipy import linalg

from jaxmort.geometry.tiles import ERROR, tiled
from jaxmort.runtime.compilation import Program

SIZE = 590


def whitening(precision):
    return linalg.solve_triangular(np.linalg.cholesky(precision).T, np.eye(len(precision)))


def as_matrix(tiles):
    product = Program(lambda tiles, vector: tiles @ vector)
    return np.column_stack([product(tiles, column) for column in np.eye(SIZE)])


def test_a_band_and_a_few_broad_rows_are_kept():
    rng = np.random.default_rng(0)
    precision = linalg.toeplitz(0.7 ** np.arange(SIZE)) + linalg.toeplitz(1 / (1 + np.arange(SIZE)) ** 2)
    precision[0, 1:] = precision[1:, 0] = rng.normal(size=SIZE - 1)
    precision[0, 0] = 4 * SIZE
    scale = np.exp(3 * rng.normal(size=SIZE))
    directions = whitening(precision := precision * np.outer(scale, scale))
    kept = as_matrix(tiled(directions, precision))
    assert np.count_nonzero(kept) < 0.6 * np.count_nonzero(directions)
    assert 0 < np.sum((kept.T @ precision @ kept - np.eye(SIZE)) ** 2) < 2 * ERROR * SIZE
    assert np.linalg.slogdet(kept)[1] == pytest.approx(-np.linalg.slogdet(precision)[1] / 2)


def test_a_dense_matrix_is_left_whole():
    design = np.random.default_rng(0).normal(size=(2 * SIZE, SIZE))
    assert tiled(whitening(design.T @ design), design.T @ design) is None
