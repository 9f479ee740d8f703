"""Where a decay fit starts: at the minimum for curves that are averaged into a few dozen bins.

Bins that widen away from the peak keep nearly all that the samples say about the rates. So most
iterations run at a fraction of the cost, and several starts can be tried.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from semiblind._errors import InputError
from semiblind.decays.model import Floats
from semiblind.decays.problem import DecayProblem
from semiblind.decays.window import half_rise
from semiblind.optim import Damping, Options, Result, minimize
from semiblind.optim.host import to_host

_EDGES = 80  # of bins on either side of the rise, before those that coincide are merged
_SEARCHED_RATES = 40  # candidates for the best single rate
_SPACINGS = (1.8, 5.0)  # the ratios of neighbouring rates in the first starts
_DISTINCT = 1.15  # two rates in a smaller ratio suggest that a component is wasted
_DEVIANCE = 1.16  # the largest expected deviance of a Poisson count, at a mean near 1.3
_CROWDED = 2.0  # two rates in a smaller ratio leave room for a second minimum
_NEAR = 5.0  # in log-likelihood: a short trial fit this near to the best is run to its end
_EM_ITERATIONS = 30
_OPTIONS = Options(max_iterations=60, tolerance=1e-5, damping=Damping(shrink=1000, grow=100))
_PROBE = replace(_OPTIONS, max_iterations=6, damping=Damping(initial=1, shrink=100, grow=100))


def find_start(fit: DecayProblem, rates: Floats | None) -> tuple[Tensor, Tensor]:
    """The y and z of the best binned fit, from `rates` or else from a few guesses."""
    coarse = fit.binned(_bin_edges(fit))
    if rates is None:
        best = _search(coarse)
    else:
        best = _descend(coarse, *_point_at(coarse, fit.y_at(rates)))
    return best.y, _feasible(fit, best.y, best.z) if fit.counts_photons else best.z


def starting_amplitudes(fit: DecayProblem, y: Tensor, z: Tensor | None) -> Tensor:
    """Where the amplitudes start at a fixed y: at those for a nearby y, or else from bins."""
    if z is None:
        coarse = fit.binned(_bin_edges(fit))
        y, z = _point_at(coarse, y)
        problem, step = coarse.problem.with_fixed_y(coarse.model(y)), coarse.step(newton=False)
        z = minimize(problem, y[:0], z, step=step, options=_OPTIONS).z
    return _feasible(fit, y, z) if fit.counts_photons else z


def _search(coarse: DecayProblem) -> Result:
    results = []
    for guess in map(coarse.setup.limits.place, _guesses(coarse)):
        results.append(_descend(coarse, *_point_at(coarse, coarse.y_at(guess))))
        if _leaves_no_doubt(coarse, results[-1]):
            break
    best = min(results, key=lambda result: result.objective)
    if coarse.counts_photons and (point := _split_and_merge(best, coarse.components)):
        rival = _descend(coarse, *point, _PROBE)
        if rival.objective < best.objective + _NEAR:
            return min(best, _descend(coarse, rival.y, rival.z), key=lambda r: r.objective)
    return best


def _split_and_merge(best: Result, count: int) -> tuple[Tensor, Tensor] | None:
    """Where another minimum may lie: with the closest rates merged, and the furthest one split.

    Two close rates may be one true rate, while a distant one stands for two. About one simulated
    case in six has a lower minimum of that kind.
    """
    logs, order = best.y[:count].sort()
    if count < 3 or logs.diff().min() > np.log(_CROWDED):
        return None
    closest = int(logs.diff().argmin())
    kept, freed = order[closest : closest + 2].tolist()
    y, z = best.y.clone(), best.z.clone()
    y[kept] = (y[kept] + y[freed]) / 2
    z[:, kept] += z[:, freed]
    split = int((y[:count] - y[kept]).abs().argmax())
    y[[freed, split]] = y[split] + np.log(_DISTINCT) * y.new_tensor([-1, 1])
    z[:, [freed, split]] = z[:, [split]] / 2
    return y, z


def _point_at(coarse: DecayProblem, y: Tensor) -> tuple[Tensor, Tensor]:
    y = coarse.problem.y_bounds.project(y)
    return y, _interior_amplitudes(coarse, y, slice(None))


def _descend(coarse: DecayProblem, y: Tensor, z: Tensor, options: Options = _OPTIONS) -> Result:
    return minimize(coarse.problem, y, z, step=coarse.step(newton=False), options=options)


def _feasible(fit: DecayProblem, y: Tensor, z: Tensor) -> Tensor:
    """Restart the curves that have a count where their mean is zero, which a bin can hide."""
    operator, data = fit.model(y), fit.problem.data
    stuck = ((operator.apply(z) <= 0) & (data > 0)).any(1)
    return z.index_put((stuck,), _interior_amplitudes(fit, y, stuck)) if stuck.any() else z


def _bin_edges(fit: DecayProblem) -> np.ndarray:
    count = len(fit.curves.time)
    origin = 0 if fit.response is None else half_rise(fit.curves.average())
    offsets = np.geomspace(1, count, _EDGES).round().astype(np.intp)
    return np.unique(np.r_[origin - offsets, origin, origin + offsets].clip(0, count))


def _guesses(coarse: DecayProblem) -> Iterator[Floats]:
    """Rates that are spread ever more widely: about the best single one, then over all."""
    time, count = coarse.curves.time, coarse.components
    slowest, fastest = 0.3 / (time[-1] - time[0]), 1 / np.diff(time).min()
    centre = _best_single_rate(coarse, np.geomspace(slowest, fastest, _SEARCHED_RATES))
    for spacing in _SPACINGS if count > 1 else _SPACINGS[:1]:
        yield centre * spacing ** (np.arange(count) - (count - 1) / 2)
    yield np.geomspace(slowest, fastest, 2 * count + 1)[1::2]


def _best_single_rate(coarse: DecayProblem, candidates: Floats) -> float:
    """The candidate that fits the average curve best, by least squares."""
    edges = coarse.model.bins
    assert edges is not None
    widths = np.diff(edges)
    curve = np.add.reduceat(coarse.curves.average(), edges[:-1]) / widths
    columns = to_host(coarse.model(coarse.y_at(candidates)).matrix).numpy()[:, : len(candidates)]
    if coarse.model.background:
        columns = columns - np.average(columns, axis=0, weights=widths)
    lengths = np.sqrt(widths @ columns**2).clip(min=np.finfo(float).tiny)
    return float(candidates[np.argmax((widths * curve) @ columns / lengths)])


def _interior_amplitudes(fit: DecayProblem, y: Tensor, rows: Tensor | slice) -> Tensor:
    """Amplitudes from a few multiplicative (EM) updates, which fit well and stay off their bounds.

    Exact amplitudes for rates that are still wrong would switch components off, often for good.
    """
    data, weights, matrix = fit.problem.data, fit.problem.weights, fit.model(y).matrix
    weights = (data.new_ones(()) if weights is None else weights).expand_as(data)[rows]
    counts, tiny = weights * data[rows].clamp(min=0), torch.finfo(data.dtype).tiny ** 0.5
    if fit.counts_photons and counts[:, matrix.amax(1) <= 0].any():
        raise InputError(
            "There are counts at times when the model has none, such as before the IRF; fit a "
            "background, or narrow the window."
        )
    areas = (weights @ matrix).clamp(min=tiny)
    z = counts.sum(1, keepdim=True) / (areas * matrix.shape[1])
    for _ in range(_EM_ITERATIONS):
        z = z * (counts / (z @ matrix.T).clamp_(min=tiny) @ matrix) / areas
    return z


def _leaves_no_doubt(coarse: DecayProblem, result: Result) -> bool:
    """Whether every component is in use, and the counts are explained to within their noise."""
    count = coarse.components
    logs, (lower, upper) = result.y[:count], coarse.problem.y_bounds.limits(result.y)
    inside = (((lower < result.y) & (result.y < upper)) | (lower == upper))[:count].all()
    distinct = (logs.sort().values.diff() > np.log(_DISTINCT)).all()
    freedom = max(coarse.problem.data.numel() - result.z.numel(), 1)
    explained = 2 * result.objective < _DEVIANCE * freedom + 4 * np.sqrt(2 * freedom)
    used = result.z[:, :count].any(0).all()
    return bool(coarse.counts_photons and explained and inside and distinct and used)
