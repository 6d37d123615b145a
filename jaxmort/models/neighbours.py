"""Areas that share borders: the spatial part of the BYM2 prior (Riebler et al. 2016)."""

import os
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh, splu

from jaxmort.data.keys import Keys, levels_of
from jaxmort.data.ranges import listing
from jaxmort.data.readers.pairs import read_pairs
from jaxmort.errors import DataWarning, InputError

MOST_PATTERNS = 400
"""A larger map keeps its smoothest patterns. What they leave is taken up by the independent levels."""
MOST_DENSE = 2000
"""A dense eigendecomposition is quicker for so few areas, but its time grows with the cube of their number."""
COLUMNS_AT_ONCE = 200


def match_neighbours(given: Any, keys: Keys) -> tuple[str, Int[np.ndarray, "pair 2"]]:
    """The key whose levels the pairs name, and each pair once, as places among those levels."""
    pairs = read_pairs(given)
    named = set(np.ravel(pairs))
    lookups = {key: _lookup(levels_of(labels)[0]) for key, labels in keys.items()}
    key = max(keys, key=lambda key: len(named & lookups[key].keys()))
    lookup = lookups[key]
    levels = levels_of(keys[key])[0]
    places = np.array([[lookup.get(label, -1) for label in pair] for pair in pairs], int).reshape(-1, 2)
    if isinstance(given, str | os.PathLike) and len(places) and (places[0] < 0).all():
        named -= set(pairs[0]) - set(np.ravel(pairs[1:]))  # A header.
    places = np.unique(np.sort(places[(places >= 0).all(axis=1) & (places[:, 0] != places[:, 1])]), axis=0)
    if not len(places):
        raise InputError(
            f"No pair of neighbours names two members of the group. They name {listing(sorted(named))}, and the "
            f"levels of {key} are {listing(levels)}. Give two columns of those labels."
        )
    strangers = sorted(named - lookup.keys())
    if strangers:
        message = f"The neighbours name {listing(strangers)}, unknown as a {key} here. Those pairs are left out."
        warnings.warn(f"{message} Correct the labels if they are misspelt.", DataWarning, stacklevel=5)
    islands = [levels[place] for place in np.setdiff1d(np.arange(len(levels)), places)]
    if islands:
        message = f"No neighbour is given for {listing(islands)}. An island borrows from the group as a whole."
        warnings.warn(f"{message} To link one to an area, add that pair.", DataWarning, stacklevel=5)
    return key, places


def _lookup(levels: list[str]) -> dict[str, int]:
    """A code is also known without its leading zeros, which spreadsheets drop, if that leaves no doubt."""
    short = {level.lstrip("0"): place for place, level in enumerate(levels)}
    return (short if len(short) == len(levels) else {}) | {level: place for place, level in enumerate(levels)}


def spatial_patterns(pairs: Int[np.ndarray, "pair 2"], count: int) -> Float[np.ndarray, "level pattern"]:
    """A root of the intrinsic autoregression's covariance.

    Each connected part sums to zero and has variances with a geometric mean of 1. An island has an independent effect
    of variance 1 (Freni-Sterrantino, Ventrucci and Rue 2018).
    """
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (count, count)).tocsr()
    graph = graph.maximum(graph.T)
    parts, part_of = csgraph.connected_components(graph, directed=False)
    roots = []
    for areas in (np.flatnonzero(part_of == part) for part in range(parts)):
        root = _scaled_root(csgraph.laplacian(graph[areas][:, areas])) if len(areas) > 1 else np.ones((1, 1))
        roots.append(np.zeros((count, root.shape[1])))
        roots[-1][areas] = root
    patterns = np.hstack(roots)
    return patterns[:, np.argsort(-np.sum(patterns**2, axis=0), kind="stable")[:MOST_PATTERNS]]


def _scaled_root(laplacian: sparse.sparray) -> Float[np.ndarray, "area pattern"]:
    """Of one connected part: the eigenvectors of its Laplacian Q, each over the root of its eigenvalue.

    The first eigenvector is the constant, which is left out. The variances are the diagonal of Q's pseudo-inverse.
    """
    count = laplacian.shape[0]
    if count <= MOST_DENSE:
        values, vectors = np.linalg.eigh(laplacian.toarray())
        variances = np.sum(vectors[:, 1:] ** 2 / values[1:], axis=1)
    else:
        start = np.random.default_rng(0).standard_normal(count)
        values, vectors = eigsh(laplacian.tocsc(), MOST_PATTERNS + 1, sigma=-1e-6, v0=start)
        variances = _pseudo_inverse_diagonal(laplacian)
    return vectors[:, 1:] / np.sqrt(values[1:] * np.exp(np.log(variances).mean()))


def _pseudo_inverse_diagonal(laplacian: sparse.sparray) -> Float[np.ndarray, " area"]:
    """With G the covariance when the first area is held at 0, Q+ = P G P, where P takes off the mean."""
    count = laplacian.shape[0]
    solve = splu(laplacian.tocsc()[1:, 1:]).solve
    pieces = [np.zeros(1)]
    for first in range(0, count - 1, COLUMNS_AT_ONCE):
        columns = np.eye(count - 1, min(COLUMNS_AT_ONCE, count - 1 - first), -first)
        pieces.append(np.diagonal(solve(columns), -first).copy())
    row_means = np.append(0, solve(np.ones(count - 1))) / count
    return np.concatenate(pieces) - 2 * row_means + row_means.mean()
