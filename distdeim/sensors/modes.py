"""The modes of the snapshots, their variances, and random samples of their rows.

The samples depend on the seed, but not on the chunking. They are priority samples (Duffield, Lund
and Thorup, 2007): an item's priority is its size over a uniform random number, and the items of
highest priority are kept. Sums over such a sample can be made unbiased.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Vector, random_rows, squares
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.matrix import Matrix, lean
from distdeim.runtime.scaling import ScaleFactors
from distdeim.runtime.tasks import Merge, Summary, take_rows
from distdeim.selection.tournament import largest
from distdeim.sensors.sites import Candidates, Sites

#: A row with less than this share of the largest weight hardly enters the modes.
NEGLIGIBLE_WEIGHT = 1e-6
#: A sample of this many rows measures an error to within a few per cent.
SAMPLED_ROWS = 1024

#: The numbers of some rows or sites, and their priorities.
_Draw = tuple[Indices, Array]
_Sizes = Callable[[Candidates], Array]


def marks_region_of_interest(weights: Vector | None, missing: Indices) -> bool:
    """Whether over a tenth of the rows have negligible weight. The poles of a globe are fewer."""
    if not isinstance(weights, np.ndarray):
        return False
    return bool(np.mean(np.delete(weights, missing) <= NEGLIGIBLE_WEIGHT * weights.max()) > 0.1)


@dataclass(frozen=True)
class FieldVariance:
    """How the total variance of the snapshots divides among the modes and the remainder.

    Attributes
    ----------
    of_modes
        The variance of each mode's coefficient, largest first.
    truncated
        The variance that lies beyond the computed modes.
    total_weight
        The sum of the weights of the rows with data. Without weights, the number of such rows.
    fill_error, rare_fill_error
        The error variance of filled gaps, if it is known row by row: summed over all rows, and
        over the rarely observed rows.
    """

    of_modes: Array
    truncated: float
    total_weight: float
    fill_error: float = 0.0
    rare_fill_error: float = 0.0

    @property
    def total(self) -> float:
        return float(self.of_modes.sum()) + self.truncated + self.fill_error

    @property
    def per_row(self) -> float:
        """The variance of an average row."""
        return self.total / self.total_weight

    def residual_weights(self, kept: int) -> Array:
        """Return w such that |B|² w is each row's variance beyond the first ``kept`` modes.

        The truncated variance is assumed to lie in the same rows as the later half of the modes.
        """
        count = len(self.of_modes)
        shares = self.of_modes / self.of_modes.sum()
        shares[count // 2 :] += 1
        weights: Array = self.truncated * (shares / (count - count // 2 + 1))
        weights[kept:] += self.of_modes[kept:]
        return weights

    def of_sites(self, rows: Array) -> Array:
        """Return the variance at each site, given the sites' rows of the modes."""
        of_rows = squares(rows) @ (self.of_modes + self.residual_weights(len(self.of_modes)))
        return np.asarray(of_rows if of_rows.ndim == 1 else of_rows.sum(axis=1))


@dataclass(frozen=True)
class SiteReader:
    """Reads a basis site by site.

    The basis is cheap to read repeatedly, and if sites are groups, any task can read any row.
    """

    matrix: Matrix

    def candidates(self, sites: Sites, numbers: Indices) -> Candidates:
        """Read the rows of some sites into memory."""
        return _read_sites(sites, numbers, self.matrix.take)

    def extended(self, known: Candidates, numbers: Indices) -> Candidates:
        """Return the ``known`` candidates together with the sites ``numbers``."""
        if not len(new := np.setdiff1d(numbers, known.numbers)):
            return known
        both = np.union1d(known.numbers, new)
        if len(new) > 2 * len(known.numbers):  # Reading a few rows again saves copying many.
            return self.candidates(known.sites, both)
        rows = np.empty((len(both), *known.rows.shape[1:]), known.rows.dtype)
        rows[np.searchsorted(both, known.numbers)] = known.rows
        rows[np.searchsorted(both, new)] = self.candidates(known.sites, new).rows
        return Candidates(known.sites, both, rows)

    def scan(
        self, sites: Sites, step: Callable[[Candidates], Summary], merge: Merge[Summary]
    ) -> Summary:
        """Run ``step`` on every site that is not excluded, in batches, and merge the summaries."""
        matrix = self.matrix
        merging: Merge[Summary | None] = partial(merge_nonempty, merge)
        if sites.groups:
            site_bytes = 32 * (matrix.shape[1] + 4 * sites.size) * sites.size
            batch_size = max(1, matrix.layout.slab_bytes // site_bytes)
            assert not isinstance(matrix.rows.data, list), "Every task must reach every row."
            read = partial(take_rows, matrix.reading(), holder=matrix.rows.data)
            summary = matrix.blank().reduce(
                _scan_groups, sites, read, batch_size, step, merging, merge=merging
            )
        else:
            summary = matrix.reduce(_scan_rows, sites, step, merge=merging)
        assert summary is not None, "Some site must be allowed."
        return summary


@dataclass(frozen=True)
class SnapshotModes(SiteReader):
    """The basis B in which the scaled snapshots have uncorrelated coefficients, with BᴴWB = I.

    Attributes
    ----------
    matrix
        B.
    weights
        The diagonal of W, or None for the identity.
    missing
        The rows without data.
    fill_variances
        Each row's own noise, or None if no row has any. It is the error variance of the row's
        filled gaps, and outside a region of interest also the variance that the modes miss.
    """

    variance: FieldVariance
    weights: Vector | None
    missing: Indices
    fill_variances: Array | None = None

    def fill_variances_at(self, rows: Indices) -> Array:
        return np.zeros(rows.shape) if self.fill_variances is None else self.fill_variances[rows]

    def discounted(self, noise: float) -> SnapshotModes:
        """Return the modes with each row scaled so that all readings have the variance ``noise``.

        Filled gaps add noise to a row. Its reading is as informative as the reading of a smaller
        row without that noise, and the search for sensors assumes one noise for all rows.
        """
        if self.fill_variances is None:
            return self
        divisors = np.sqrt(1 + self.fill_variances / noise)
        return replace(self, matrix=ScaleFactors(divisors).applied_to(self.matrix))

    def discount(self, candidates: Candidates, noise: float) -> Candidates:
        """Return the candidates with their rows scaled as in ``discounted``."""
        if self.fill_variances is None:
            return candidates
        groups = candidates.sites.groups
        rows = groups.members(candidates.numbers) if groups else candidates.numbers
        divisors = np.sqrt(1 + self.fill_variances[rows] / noise)
        return replace(candidates, rows=candidates.rows / divisors[..., None])


def _read_sites(sites: Sites, numbers: Indices, read: Callable[[Indices], object]) -> Candidates:
    """Read some sites. A short group is padded with rows of zeros, which carry no information."""
    if not sites.groups:
        return Candidates(sites, numbers, np.ascontiguousarray(read(numbers)))
    members = sites.groups.members(numbers)
    wanted, positions = np.unique(members[members >= 0], return_inverse=True)
    found = np.asarray(read(wanted))
    rows = np.zeros((*members.shape, found.shape[1]), found.dtype)
    rows[members >= 0] = found[positions]
    return Candidates(sites, numbers, rows)


def merge_nonempty(merge: Merge[Summary], summaries: list[Summary | None]) -> Summary | None:
    """Merge summaries, skipping the None of each slab whose sites are all excluded."""
    found = [summary for summary in summaries if summary is not None]
    return merge(found) if found else None


def _scan_rows(
    slab: Array, start: int, sites: Sites, step: Callable[[Candidates], Summary]
) -> Summary | None:
    numbers = sites.among(start, len(slab))
    rows = slab if len(numbers) == len(slab) else slab[numbers - start]
    return step(Candidates(sites, numbers, rows)) if len(numbers) else None


@lean
def _scan_groups(
    blank: Array,
    start: int,
    sites: Sites,
    read: Callable[[Indices], object],
    batch_size: int,
    step: Callable[[Candidates], Summary],
    merge: Merge[Summary | None],
) -> Summary | None:
    """Scan the groups whose first row is in this slab. ``read`` fetches rows from anywhere."""
    numbers = sites.among(start, len(blank))
    summary = None
    for low in range(0, len(numbers), batch_size):
        summary = merge([summary, step(_read_sites(sites, numbers[low : low + batch_size], read))])
    return summary


@dataclass(frozen=True)
class RowSample:
    """The rows on which cross-validation measures errors, in ascending order.

    ``rows`` holds their rows of the modes, and ``multiplicities`` says how many rows of the field
    each stands for.
    """

    numbers: Indices
    rows: Array
    weights: Array
    multiplicities: Array
    fill_variances: Array

    @classmethod
    def drawn(cls, modes: SnapshotModes, seed: int) -> RowSample:
        sites = Sites(exclude=modes.missing)
        sizes_of = partial(_row_sizes, modes.variance, modes.weights)
        numbers, priorities = _priority_sample(modes, sites, sizes_of, SAMPLED_ROWS + 1, seed)
        # This is the priority of the best row left out, or zero if the sample holds every row.
        threshold = priorities[SAMPLED_ROWS:].sum()
        numbers = np.sort(numbers[priorities > threshold])
        sample = modes.candidates(sites, numbers)
        weights = _weights_at(modes.weights, numbers)
        multiplicities = np.maximum(threshold / sizes_of(sample), 1)
        return cls(numbers, sample.rows, weights, multiplicities, modes.fill_variances_at(numbers))

    def summation_weights(self, sensors: Indices) -> Array:
        """Return each row's weight in a sum. A row with a sensor is atypical, so it counts once."""
        counts = np.where(np.isin(self.numbers, sensors), 1, self.multiplicities)
        return np.asarray(self.weights * counts)


@dataclass(frozen=True)
class SiteSample:
    """The included sites, and a sample of the others that favours high variance and low cost.

    ``ranked`` holds the sampled sites by descending priority.
    """

    candidates: Candidates
    ranked: Indices

    @classmethod
    def drawn(cls, modes: SnapshotModes, sites: Sites, count: int, seed: int) -> SiteSample:
        sizes_of = partial(_site_sizes, modes.variance)
        ranked, _ = _priority_sample(modes, sites, sizes_of, count, seed)
        return cls(modes.candidates(sites, np.union1d(ranked, sites.include)), ranked)

    def leading(self, count: int, sites: Sites) -> Candidates:
        """Return a smaller sample, under the constraints ``sites``."""
        numbers = np.union1d(self.ranked[:count], sites.include)
        return Candidates(sites, numbers, self.candidates.rows[self.candidates.positions(numbers)])


def _weights_at(weights: Vector | None, rows: Indices) -> Array:
    return np.ones(len(rows)) if weights is None else entries(weights, rows)


def _row_sizes(variance: FieldVariance, weights: Vector | None, batch: Candidates) -> Array:
    """Size rows so that half of a sample goes by variance, and half is spread over all rows."""
    return _weights_at(weights, batch.numbers) * (variance.of_sites(batch.rows) + variance.per_row)


def _site_sizes(variance: FieldVariance, batch: Candidates) -> Array:
    return np.asarray(_row_sizes(variance, None, batch) / np.maximum(batch.cost, 1e-100))


def _priority_sample(
    modes: SnapshotModes, sites: Sites, sizes_of: _Sizes, count: int, seed: int
) -> _Draw:
    """Return the ``count`` sites of highest priority, in descending order."""
    step = partial(_draw, sizes_of, count, seed)
    numbers, priorities = modes.scan(sites, step, partial(_highest, count))
    order = np.lexsort((numbers, -priorities))
    return numbers[order], priorities[order]


def _draw(sizes_of: _Sizes, count: int, seed: int, batch: Candidates) -> _Draw:
    # Three random numbers of 15 bits make one uniform number of 45 bits, so that ties are rare.
    digits = (random_rows(batch.numbers, 3, seed) + 1) / 2
    uniform = digits @ [1, 2.0**-15, 2.0**-30] - 2.0**-16
    return _highest(count, [(batch.numbers, sizes_of(batch) / uniform)])


def _highest(count: int, draws: list[_Draw]) -> _Draw:
    numbers, priorities = map(np.concatenate, zip(*draws, strict=True))
    kept = largest(priorities, count)
    return numbers[kept], priorities[kept]
