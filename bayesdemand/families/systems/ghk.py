"""The compiled GHK weight of a household's shares, with its gradients.

The latent shares, and any companions such as log unit values, are jointly normal. Let z <= 0 be the latent
shares of the m goods not bought and t = 1 - sum(z). The k bought goods then have latent shares t S, so the
residual is linear in z, and the density of the observed shares S is

    integral over z <= 0 of t^(k-1) exp(-(c + 2 b'z + z'Az) / 2) dz,  times the normal's constant.

With A = LL' and y = inv(L) b, the entries of L'z + y are independent standard normals. From the last good to
the second, each is drawn below the bound that keeps its z negative. The first is integrated in closed form,
so a household with m zeros needs m - 1 uniforms.

Local vectors list the companions that the row has, then the goods. The last good is implied by the others
and has zero precision.
"""

from __future__ import annotations

import math

import numpy as np

from bayesdemand.families.systems.ghk_normal import (
    LOG_SQRT_2PI,
    density,
    power_moments,
    tails,
    truncated_draw,
    truncation,
)
from bayesdemand.graph.kernel import jit, row_jit

Array = np.ndarray
# The rows of the scratch matrix `work`, which spares each household an allocation.
_RESIDUAL, _SHARE, _PULLED, _PUSHED, _Y, _Y_BAR, _Z, _Z_BAR, _INVERSE = range(9)
_BELOW, _ABOVE, _HAZARD, _BY_BOUND, _BY_UNIFORM, _ROWS = range(9, 15)


@row_jit
def _cholesky(matrix: Array, size: int, work: Array) -> float:
    """Factor the lower triangle in place. Keep the diagonal's reciprocals, and return the log of their product."""
    product, logs = 1.0, 0.0
    for j in range(size):
        for i in range(j, size):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            if i == j:
                work[_INVERSE, j] = 1.0 / math.sqrt(entry)
            matrix[i, j] = entry * work[_INVERSE, j]
        product *= work[_INVERSE, j]
        if j % 8 == 7:
            product, logs = 1.0, logs + math.log(product)
    return logs + math.log(product)


@row_jit
def _pattern(
    covariance: Array,
    observed: Array,
    row: int,
    ranking: Array,
    kept: Array,
    unbought: Array,
    precision: Array,
    factor: Array,
    work: Array,
) -> tuple[int, int, float]:
    """Fill in what rows with the same purchases share. Return the dimension, the zeros and the log constant."""
    goods, companions, zeros = len(ranking), 0, 0
    for column in range(goods, observed.shape[1]):
        if not math.isnan(observed[row, column]):
            kept[companions] = column
            companions += 1
    for good in range(goods):
        kept[companions + good] = good
        if observed[row, ranking[good]] == 0:
            unbought[zeros] = companions + ranking[good]
            zeros += 1
    size = companions + goods - 1
    for i in range(size + 1):
        for j in range(size + 1):
            factor[i, j], precision[i, j] = covariance[kept[i], kept[j]], 0.0
    constant = _cholesky(factor, size, work) - (size - zeros) * LOG_SQRT_2PI
    for i in range(size):
        # Row i of the factor's inverse, whose outer products add up to the precision.
        for j in range(i, -1, -1):
            entry = 1.0 if j == i else 0.0
            for k in range(j + 1, i + 1):
                entry -= work[_PULLED, k] * factor[k, j]
            work[_PULLED, j] = entry * work[_INVERSE, j]
        for j in range(i + 1):
            for k in range(i + 1):
                precision[j, k] += work[_PULLED, j] * work[_PULLED, k]
    return size, zeros, constant


@row_jit
def _condition(
    mean: Array,
    observed: Array,
    row: int,
    goods: int,
    kept: Array,
    size: int,
    unbought: Array,
    zeros: int,
    precision: Array,
    factor: Array,
    work: Array,
) -> float:
    """Fill in L and y, and return the part of the log density that needs no simulation."""
    for i in range(size + 1):
        work[_RESIDUAL, i] = observed[row, kept[i]] - mean[row, kept[i]]
        work[_SHARE, i] = observed[row, kept[i]] if kept[i] < goods else 0.0
    square = cross = own = 0.0
    for i in range(size + 1):
        pulled = pushed = 0.0
        for j in range(size):
            pulled += precision[i, j] * work[_RESIDUAL, j]
            pushed += precision[i, j] * work[_SHARE, j]
        work[_PULLED, i], work[_PUSHED, i] = pulled, pushed
        square += pulled * work[_RESIDUAL, i]
        cross += pulled * work[_SHARE, i]
        own += pushed * work[_SHARE, i]
    if zeros == 0:
        return -0.5 * square
    for i in range(zeros):
        for j in range(i + 1):
            first, second = unbought[i], unbought[j]
            factor[i, j] = precision[first, second] - work[_PUSHED, first] - work[_PUSHED, second] + own
    logs = _cholesky(factor, zeros, work)
    for i in range(zeros):
        entry = work[_PULLED, unbought[i]] - cross
        for j in range(i):
            entry -= factor[i, j] * work[_Y, j]
        work[_Y, i] = entry * work[_INVERSE, i]
        square -= work[_Y, i] ** 2
    return logs - 0.5 * square


@row_jit
def _path(factor: Array, zeros: int, work: Array, outermost: tuple[float, ...]) -> tuple[float, ...]:
    """Turn uniforms into z. Return the weight and its log scale, then t, the bound and the hazard of the rest."""
    weight, log_scale, total = 1.0, 0.0, 1.0
    bound, (mass, scale, rest, hazard) = work[_Y, zeros - 1], outermost
    for i in range(zeros - 1, 0, -1):
        weight, log_scale = weight * mass, log_scale + scale
        if weight < 1e-100:
            weight, log_scale = 1.0, log_scale + math.log(weight)
        draw, slope = truncated_draw(bound, mass, rest, work[_BELOW, i], work[_ABOVE, i])
        work[_Z, i] = (draw - bound) * work[_INVERSE, i]
        work[_HAZARD, i], work[_BY_UNIFORM, i] = hazard, slope * work[_INVERSE, i]
        work[_BY_BOUND, i] = (slope * work[_BELOW, i] * hazard - 1.0) * work[_INVERSE, i]
        total -= work[_Z, i]
        bound = work[_Y, i - 1]
        for j in range(i, zeros):
            bound += factor[j, i - 1] * work[_Z, j]
        mass, scale, rest, hazard = truncation(bound)
    return weight * mass, log_scale + scale, total, bound, hazard


@row_jit
def _integrate(
    factor: Array, zeros: int, power: int, lattice: Array, shifts: Array, row: int, work: Array, factor_bar: Array
) -> float:
    """The log of the mean weight, with its gradients by L and y. An empty lattice keeps the uniforms in `work`."""
    points = max(len(lattice), 1) if zeros > 1 else 1
    outermost, sd = truncation(work[_Y, zeros - 1]), work[_INVERSE, 0]
    summed, reference = 0.0, -math.inf
    for point in range(points):
        for i in range(1, zeros if len(lattice) else 0):
            # Shift the lattice and fold it, which makes the integrand periodic.
            shifted = lattice[point, zeros - 1 - i] + shifts[row, zeros - 1 - i]
            work[_BELOW, i] = 2.0 * abs(shifted - (1.5 if shifted >= 1.0 else 0.5))
            work[_ABOVE, i] = 1.0 - work[_BELOW, i]
        weight, log_scale, total, bound, hazard = _path(factor, zeros, work, outermost)
        moment, previous = power_moments(bound, hazard, total, sd, power)
        weight *= moment
        if log_scale > reference:
            shrink = math.exp(reference - log_scale) if point else 0.0
            summed, reference = summed * shrink, log_scale
            for i in range(zeros):
                work[_Y_BAR, i] = work[_Y_BAR, i] * shrink if point else 0.0
                for j in range(i + 1):
                    factor_bar[i, j] = factor_bar[i, j] * shrink if point else 0.0
        elif log_scale < reference:
            weight *= math.exp(log_scale - reference)
        summed += weight

        by_total, edge = weight * power * previous / moment, weight * hazard / moment
        for _ in range(power):
            edge *= total
        factor_bar[0, 0] -= sd * (weight * power - total * by_total)
        by_bound = edge + sd * by_total
        for i in range(zeros):
            work[_Z_BAR, i] = -by_total
        for i in range(zeros):
            if i:
                by_bound = weight * work[_HAZARD, i] + work[_Z_BAR, i] * work[_BY_BOUND, i]
                factor_bar[i, i] -= work[_Z_BAR, i] * work[_Z, i] * work[_INVERSE, i]
            work[_Y_BAR, i] += by_bound
            for j in range(i + 1, zeros):
                factor_bar[j, i] += by_bound * work[_Z, j]
                work[_Z_BAR, j] += by_bound * factor[j, i]
    share = 1.0 / summed
    for i in range(zeros):
        work[_Y_BAR, i] *= share
        work[_Z_BAR, i] *= share
        for j in range(i + 1):
            factor_bar[i, j] *= share
    return reference + math.log(summed / points)


@row_jit
def _add_moments(factor: Array, bar: Array, unbought: Array, zeros: int, size: int, work: Array, sums: Array) -> None:
    """Carry the gradients by L and y back to the residual's mean (in `work`) and second moment (added to `sums`).

    The derivatives by b and A are the moments of z, so the score has the form that it has without zeros.
    """
    expected = 0.0
    for i in range(zeros - 1, -1, -1):
        entry = -work[_Y_BAR, i] - work[_Y, i]
        for j in range(i + 1, zeros):
            entry -= factor[j, i] * work[_Z, j]
        work[_Z, i] = entry * work[_INVERSE, i]
        work[_RESIDUAL, unbought[i]] += work[_Z, i]
        expected += work[_Z, i]
        bar[i, i] -= work[_INVERSE, i]
        for j in range(i + 1):
            bar[i, j] += work[_Z, i] * work[_Y, j]
    for i in range(size + 1):
        work[_RESIDUAL, i] -= expected * work[_SHARE, i]
        work[_PUSHED, i] = 0.0
    variance = 0.0
    for j in range(zeros - 1, -1, -1):
        for i in range(zeros - 1, j - 1, -1):
            # The Cholesky factorisation in reverse.
            entry = bar[i, j] * work[_INVERSE, j]
            half = 0.5 if i == j else 1.0
            for k in range(j):
                bar[i, k] -= half * entry * factor[j, k]
                bar[j, k] -= half * entry * factor[i, k]
            bar[j, j] -= entry * factor[i, j]
            covariance = -half * (entry + work[_Z, i] * work[_Z, j])
            sums[unbought[i], unbought[j]] += covariance
            sums[unbought[j], unbought[i]] += covariance
            work[_PUSHED, unbought[i]] += covariance
            work[_PUSHED, unbought[j]] += covariance
            variance += covariance
    # Only the symmetric part of `sums` is used.
    for i in range(size):
        residual, lever = work[_RESIDUAL, i], 2.0 * (variance * work[_SHARE, i] - work[_PUSHED, i])
        for j in range(size):
            sums[i, j] += residual * work[_RESIDUAL, j] + lever * work[_SHARE, j]


@row_jit
def _add_score(sums: Array, rows: int, precision: Array, kept: Array, size: int, work: Array, score: Array) -> None:
    """Add the gradient by the covariance, (P sums P - rows P) / 2, and empty `sums`."""
    for i in range(size):
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += precision[i, k] * sums[j, k]
            work[_PULLED, j] = entry
        for j in range(size):
            entry = -rows * precision[i, j]
            for k in range(size):
                entry += work[_PULLED, k] * precision[j, k]
            score[kept[i], kept[j]] += 0.25 * entry
            score[kept[j], kept[i]] += 0.25 * entry
    for i in range(size + 1):
        for j in range(size + 1):
            sums[i, j] = 0.0


def log_density(
    mean: Array,
    covariance: Array,
    normals: Array,
    observed: Array,
    order: Array,
    starts: Array,
    ranking: Array,
    lattices: Array,
    spans: Array,
    shifts: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each row's log density, averaged over a lattice. With no lattices, the total given `normals`.

    `observed` has the shares, then the companions with NaN where unseen. ``order[starts[p]:starts[p + 1]]``
    are the rows of purchase pattern p. `ranking` lists the goods from the last integrated to the first.
    Rows with m zeros use ``lattices[spans[m]:spans[m + 1]]``.
    """
    (rows, width), goods, sampled = observed.shape, len(ranking), len(lattices) == 0
    outputs = 1 if sampled else rows
    value, by_mean = np.zeros(outputs), np.zeros((rows, width))
    by_covariance, by_normals = np.zeros((outputs, width, width)), np.zeros((outputs, len(normals)))
    precision, factor, bar = np.zeros((width, width)), np.zeros((width, width)), np.zeros((width, width))
    sums, work = np.zeros((width, width)), np.zeros((_ROWS, width))
    kept, unbought, used = np.empty(width, np.int64), np.empty(goods, np.int64), 0
    for pattern in range(len(starts) - 1):
        first, stop = starts[pattern], starts[pattern + 1]
        size, zeros, constant = _pattern(
            covariance, observed, order[first], ranking, kept, unbought, precision, factor, work
        )
        drawn, lattice = max(zeros - 1, 0) if sampled else 0, lattices[spans[zeros] : spans[zeros + 1]]
        for position in range(first, stop):
            row = order[position]
            term = constant + _condition(
                mean, observed, row, goods, kept, size, unbought, zeros, precision, factor, work
            )
            for i in range(drawn):
                work[_BELOW, i + 1], work[_ABOVE, i + 1] = tails(normals[used + i])
            if zeros:
                term += _integrate(factor, zeros, goods - zeros - 1, lattice, shifts, row, work, bar)
            for i in range(drawn):
                by_normals[0, used + i] = work[_Z_BAR, i + 1] * work[_BY_UNIFORM, i + 1] * density(normals[used + i])
            used += drawn
            _add_moments(factor, bar, unbought, zeros, size, work, sums)
            for i in range(size):
                entry = 0.0
                for j in range(size):
                    entry += precision[i, j] * work[_RESIDUAL, j]
                by_mean[row, kept[i]] = entry
            target = 0 if sampled else row
            value[target] += term
            if not sampled or position == stop - 1:
                _add_score(sums, stop - first if sampled else 1, precision, kept, size, work, by_covariance[target])
    return value, by_mean, by_covariance, by_normals


@row_jit
def _last_draw(bound: float, total: float, sd: float, power: int, uniform: float) -> float:
    """Invert the distribution of -z for the good that has the closed form. Its log survival is concave."""
    depth, target = max(bound, 0.0), 0.0
    for step in range(60):
        at = depth if step else 0.0
        mass, scale, _, hazard = truncation(bound - at)
        moment = power_moments(bound - at, hazard, total + sd * at, sd, power)[0]
        log_survival = scale + math.log(mass * moment)
        if step == 0:
            target = log_survival + math.log(uniform)
        elif abs(log_survival - target) < 1e-9:
            break
        else:
            depth += (log_survival - target) * moment / (hazard * (total + sd * at) ** power)
    return sd * max(depth, 0.0)


@jit
def latent_shares(
    mean: Array,
    covariance: Array,
    normals: Array,
    observed: Array,
    order: Array,
    starts: Array,
    ranking: Array,
    uniforms: Array,
) -> Array:
    """The latent shares that `normals` stand for. One uniform per row completes them."""
    (rows, width), goods = observed.shape, len(ranking)
    shares, work = np.empty((rows, goods)), np.zeros((_ROWS, width))
    precision, factor = np.zeros((width, width)), np.zeros((width, width))
    kept, unbought, used = np.empty(width, np.int64), np.empty(goods, np.int64), 0
    for pattern in range(len(starts) - 1):
        members = order[starts[pattern] : starts[pattern + 1]]
        size, zeros, _ = _pattern(covariance, observed, members[0], ranking, kept, unbought, precision, factor, work)
        for row in members:
            total = 1.0
            if zeros:
                _condition(mean, observed, row, goods, kept, size, unbought, zeros, precision, factor, work)
                for i in range(1, zeros):
                    work[_BELOW, i], work[_ABOVE, i] = tails(normals[used])
                    used += 1
                _, _, total, bound, _ = _path(factor, zeros, work, truncation(work[_Y, zeros - 1]))
                work[_Z, 0] = -_last_draw(bound, total, work[_INVERSE, 0], goods - zeros - 1, uniforms[row])
                total -= work[_Z, 0]
            for good in range(goods):
                shares[row, good] = total * observed[row, good]
            for i in range(zeros):
                shares[row, kept[unbought[i]]] = work[_Z, i]
    return shares
