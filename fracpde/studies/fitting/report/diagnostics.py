"""The reasons to doubt a fit, in words."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtr

from fracpde.studies.fitting.least_squares.statistics import Uncertainty
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.result import FittedParameter

# Parameters cannot be told apart if the others enlarge their errors tenfold, to a quarter of their size.
_LARGE_INFLATION, _LARGE_ERROR, _STRONG_CORRELATION = 100.0, 0.25, 0.9
# Beyond this inflation, only the error of the Jacobian's differences separates them.
_LARGEST_INFLATION = 1e6
_LEAST_PROBABILITY = 1e-4
_UNEQUAL_SCATTER, _ENOUGH_READINGS = 5.0, 5
# An interval that serial correlation has widened is reported as such, and proves no lack of readings.
_LEAST_ERRORS_TO_A_BOUND = 2


def about_parameters(
    parameters: Mapping[str, FittedParameter],
    bounds: Mapping[str, tuple[float, float]],
    errors: Uncertainty,
    is_profiled: bool,
) -> Iterator[str]:
    """Name the parameters that are on a bound, have no effect, or are poorly determined."""
    names = list(parameters)
    groups = _indistinguishable(list(parameters.values()), errors)
    for group in groups:
        pairs = np.abs(errors.correlation[np.ix_(group, group)] - np.eye(len(group)))
        yield (
            f"The readings cannot tell apart {joined([names[k] for k in group])}: their estimates are "
            f"correlated by up to {pairs.max():.4f}, so other values fit about as well. Fix one of them "
            "with --fix, or add readings of another kind."
            + " The linearisation is poor there; --profile gives intervals without it."
            * (not is_profiled)
        )
    for k, (name, found) in enumerate(parameters.items()):
        low, high = bounds[name]
        if math.isnan(errors.inflation[k]):
            yield (
                f"No reading depends on {name} near {found.value:.6g}, so that value means nothing. "
                "Start from another, or remove it from fit.parameters."
            )
        elif found.value in (low, high):
            yield (
                f"{name} ended on its {'lower' if found.value == low else 'upper'} bound, {found.value:g}, "
                f"where the intervals do not hold. Widen the bounds, or give --fix {name}={found.value:g}."
            )
        elif not any(k in group for group in groups) and (
            _LEAST_ERRORS_TO_A_BOUND * found.standard_error > max(found.value - low, high - found.value)
            or (low > 0 and found.standard_error > found.value)
        ):
            yield (
                f"The readings hardly determine {name}: it is {found.value:.3g} with a standard error of "
                f"{found.standard_error:.2g}. Add readings that respond to it, or fix it with --fix."
            )


def about_scatter(data: Sequence[FittedData], size: int, is_sigma_known: bool) -> Iterator[str]:
    """Warn where the residuals contradict the weights."""
    if is_sigma_known:
        weighted = np.concatenate([(p.compared_residuals / p.sigma)[~p.is_below_limit] for p in data])
        freedom, total = len(weighted) - size, float(weighted @ weighted)
        ratio = math.sqrt(total / freedom) if freedom else 1.0
        if ratio > 2 and chdtr(freedom, total) > 1 - _LEAST_PROBABILITY:
            yield (
                f"The residuals are {ratio:.3g} times as large as sigma says, so either the model lacks "
                "something or sigma is too small. The standard errors have been enlarged by this factor."
            )
        elif ratio < 0.5 and chdtr(freedom, total) < _LEAST_PROBABILITY:
            yield (
                f"The residuals are only {ratio:.2g} times as large as sigma says. The standard errors rest "
                "on sigma; if it is meant only as a weight, they are too large by that factor."
            )
    elif all(part.sigma is None and not part.is_log for part in data):
        parts = sorted(
            (part for part in data if len(part.readings) >= _ENOUGH_READINGS), key=lambda p: p.rmse
        )
        if parts and parts[-1].rmse > _UNEQUAL_SCATTER * parts[0].rmse:
            yield (
                f"The residuals of {parts[-1].name} ({parts[-1].rmse:.2g}) are much larger than those of "
                f"{parts[0].name} ({parts[0].rmse:.2g}), but all readings had the same weight. "
                "Give each set its sigma."
            )


def _indistinguishable(parameters: Sequence[FittedParameter], errors: Uncertainty) -> list[list[int]]:
    is_vague = np.array([each.standard_error > _LARGE_ERROR * abs(each.value) for each in parameters], bool)
    suspects = (is_vague & (errors.inflation > _LARGE_INFLATION)) | (errors.inflation > _LARGEST_INFLATION)
    strength = np.nan_to_num(np.abs(errors.correlation - np.eye(len(parameters))))
    # A dependence among three may show in no single correlation, so a suspect is tied to its closest partner.
    links = suspects[:, None] & (
        strength >= np.minimum(strength.max(axis=1, initial=0), _STRONG_CORRELATION)[:, None]
    )
    count, labels = connected_components(links, directed=False) if suspects.any() else (0, [])
    return [group for k in range(count) if len(group := np.flatnonzero(labels == k).tolist()) > 1]


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
