"""The structure of NumPyro sites, found by trial: from differences of the effects at random points."""

import numpy as np
from jaxtyping import Float, Int

from jaxmort.geometry.centring.site_blocks import Block, DenseBlock, KroneckerSites, SeparateBlock
from jaxmort.geometry.centring.sites import FEW, LocallyScaled, Places, Scaled, SiteDensity, effects_of
from jaxmort.geometry.newton import Vector
from jaxmort.priors.sites.running import Site, spans
from jaxmort.runtime.compilation import Program

Rows = Float[np.ndarray, "population value"]
ByPopulation = Int[np.ndarray, "population entry"]

MOST_WORK = 4e7
"""The products in forming and factorising a block's precision, beyond which there is no block."""
SMALL_BLOCK = 100
"""A group with no more linear entries than this has one dense block of them all."""
MOST_CORRECTED = 2500
"""A block that is not exact is corrected by a dense matrix, unless it has more entries than this."""
DIFFERENCE = 1e-4
"""The step of a derivative: small beside the sites' curvature, and large beside rounding."""
ROUNDING = 1e-9
"""A difference that is smaller by this factor than its like counts as 0."""

_effects_program = Program(effects_of)


class _Differences:
    """The effects `here`, at a random `point`, and their differences along random `moves`."""

    def __init__(self, density: SiteDensity, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.places = {site: np.arange(span.start, span.stop) for site, span in spans(density.sites)}
        size = sum(site.size for site in self.places)
        self.point = 0.3 * self.rng.normal(size=size)
        self.moves = 0.5 * self.rng.normal(size=size)
        self._program = _effects_program.given(density)
        self.here = np.asarray(self._program(self.point))

    def along(self, chosen: np.ndarray, move: Vector | float) -> tuple[Rows, Rows]:
        """The first and the second, for a move of the chosen coordinates."""
        step = np.zeros(len(self.point))
        step[chosen] = move
        up = np.asarray(self._program(self.point + step)) - self.here
        down = np.asarray(self._program(self.point - step)) - self.here
        return (up - down) / 2, up + down

    def is_linear(self, chosen: np.ndarray) -> bool:
        first, second = self.along(chosen, self.moves[chosen])
        return bool(np.abs(second).max() <= ROUNDING * np.abs(first).max())


def find_structure(
    density: SiteDensity, *, can_block: bool, has_shared: bool
) -> tuple[Block | None, tuple[Scaled | LocallyScaled, ...]]:
    """The block and the scaled sites. Neither is centred yet. `has_shared` if the populations share other effects."""
    differences = _Differences(density, 0)
    candidates = sorted(
        (site for site in differences.places if site.standard and can_block), key=lambda site: -site.size
    )
    linear = [site for site in candidates if differences.is_linear(differences.places[site])]
    block = None
    if len(differences.here) > 1 and sum(site.size for site in linear) > SMALL_BLOCK:
        block = _by_population(linear, differences, _Differences(density, 1), has_shared)
    block = block or _dense(linear, differences)
    return block, _scaled(differences, np.zeros(0, int) if block is None else block.places.ravel())


def is_linear_as_written(density: SiteDensity) -> bool:
    """Whether the effects are linear in some vector of sites only as it was written.

    Each entry's distribution then depends on the earlier ones, as with regimes or a GARCH variance. The data fix the
    values, so their non-centred coordinates lie on a thin curved ridge.
    """
    differences = _Differences(density, 0)
    vectors = [places for site, places in differences.places.items() if site.standard and site.size > FEW]
    bent = [places for places in vectors if not differences.is_linear(places)]
    if not bent:
        return False
    written = _Differences(density.in_form(written=True), 0)
    return any(written.is_linear(places) and written.along(places, 1.0)[0].any() for places in bent)


def _dense(linear: list[Site], differences: _Differences) -> DenseBlock | None:
    block = np.zeros(0, int)
    for site in linear:
        wider = np.append(block, differences.places[site])
        work = len(wider) * differences.here.size * (len(wider) + differences.here.shape[1])
        if work <= MOST_WORK and differences.is_linear(wider):
            block = wider
    return DenseBlock(np.sort(block), exact=True) if len(block) else None


def _by_population(
    linear: list[Site], differences: _Differences, again: _Differences, has_shared: bool
) -> Block | None:
    """The cheapest kind that is exact for the sites that have a row for each population, or else one that is close."""
    count, values = differences.here.shape
    separate = np.zeros((count, 0), int)
    long_sites = []
    for site in linear:
        rows = next((rows for rows in _layouts(site, differences) if _is_separate(rows, differences)), None)
        if rows is None:
            continue
        wider = np.hstack([separate, rows])
        if wider.shape[1] * values * (wider.shape[1] + values) <= MOST_WORK and differences.is_linear(wider):
            separate = wider
            if rows.shape[1] > FEW:
                long_sites.append(site)

    def is_exact(rows: ByPopulation, holds: bool) -> bool:
        return (holds and not has_shared) or rows.size > MOST_CORRECTED

    for rows in _layouts(linear[0], differences) if long_sites in ([], linear[:1]) else ():
        probe = differences.moves[rows[0]]
        first = np.array([differences.along(row, probe)[0] for row in rows])
        second = np.array([again.along(row, probe)[0] for row in rows])
        is_fixed = _has_one_pattern(np.append(first, second, axis=0))
        pattern = first.reshape(-1, values)[np.abs(first).sum(axis=2).argmax()]
        is_invertible = np.linalg.cond(first @ pattern) < 1 / DIFFERENCE**2
        if _has_one_pattern(first) and is_invertible and (is_fixed or not long_sites):
            responses = np.array([differences.along(np.array([place]), 1.0)[0] for place in rows[0]])
            design = responses[:, np.abs(responses).sum(axis=(0, 2)).argmax()].T
            mixes = not long_sites
            return KroneckerSites(rows, is_exact(rows, is_fixed and not mixes), design, probe, mixes)
    return SeparateBlock(separate, is_exact(separate, True)) if long_sites else None


def _layouts(site: Site, differences: _Differences) -> list[ByPopulation]:
    """A site's places with a row for each population, along each axis that has their number."""
    places = differences.places[site].reshape(site.free_shape or ())
    count = len(differences.here)
    return [np.moveaxis(places, axis, 0).reshape(count, -1) for axis, size in enumerate(places.shape) if size == count]


def _is_separate(rows: ByPopulation, differences: _Differences) -> bool:
    """Whether each row moves its own population's effects alone."""
    for place, row in enumerate(rows):
        sizes = np.abs(differences.along(row, differences.moves[row])[0]).max(axis=1)
        if np.delete(sizes, place).max() > ROUNDING * sizes[place]:
            return False
    return True


def _has_one_pattern(responses: Float[np.ndarray, "... value"]) -> bool:
    """Whether all are multiples of one vector."""
    sizes = np.linalg.svd(np.nan_to_num(responses).reshape(-1, responses.shape[-1]), compute_uv=False)
    return bool(sizes[1:].max(initial=0) < ROUNDING * sizes[0])


def _scaled(differences: _Differences, block: Places) -> tuple[Scaled | LocallyScaled, ...]:
    """A scale changes the effects exactly as stretching the sites that it multiplies would."""
    places = differences.places
    vectors = [site for site in places if site.standard and site.size > FEW]
    if all(places[site][0] in block for site in vectors):
        return ()
    moves = (differences.along(places[site], DIFFERENCE * differences.point[places[site]]) for site in vectors)
    stretches = np.column_stack([first.ravel() for first, _ in moves])
    powers = np.zeros((len(vectors), len(differences.point)))
    for place in (place for site in places if site.size <= FEW for place in places[site] if place not in block):
        powers[:, place] = _powers(stretches, differences.along(np.array([place]), DIFFERENCE)[0].ravel())
    found: list[Scaled | LocallyScaled] = []
    scales = np.zeros(len(differences.point), bool)
    for site, common in zip(vectors, powers, strict=True):
        at = places[site]
        if at[0] in block or scales[at[0]]:
            continue
        taken = np.concatenate([block, at, *(each.places for each in found)])
        local = _local_powers(at, [each for each in places.values() if each[0] not in taken], differences)
        if local.any():
            scales |= local.any(axis=0)
            found.append(LocallyScaled(at, common + local, 0.0 * at, np.zeros((len(at), len(at))), 0.0 * at))
        elif common.any():
            found.append(Scaled(at, common, np.zeros(()), np.eye(len(at)), 0.0 * at, 0.0 * at))
    return tuple(found)


def _local_powers(at: Places, others: list[Places], differences: _Differences) -> Float[np.ndarray, "place free"]:
    """Of the other sites whose entries each stretch the same entry of this one."""
    powers = np.zeros((len(at), len(differences.point)))
    move = DIFFERENCE * differences.moves[at]
    for other in (other for other in others if len(other) == len(at) and 2 * len(at) ** 3 <= MOST_WORK):
        stretch = differences.along(at, move * differences.point[at])[0].ravel()
        powers[np.arange(len(at)), other] = _powers(stretch[:, None], differences.along(other, move)[0].ravel())
    return powers


def _powers(stretches: Float[np.ndarray, "value site"], change: Vector) -> Vector:
    """How much of each stretch makes up the change; zeros if they cannot."""
    if not (np.isfinite(change).all() and np.isfinite(stretches).all()):
        return np.zeros(stretches.shape[1])
    found = np.linalg.lstsq(stretches, change)[0]
    fits = np.linalg.norm(change - stretches @ found) < 0.05 * np.linalg.norm(change)
    return found * fits * (np.abs(found) > 0.01)
