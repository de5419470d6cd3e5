"""The compiled form of `limiter.limited_fluxes`."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.backends.serial.jit import kernel


@kernel
def limit(
    starts: Indices,
    columns: Indices,
    weights: Array,
    first: Indices,
    second: Indices,
    diffusion: Array,
    offsets: Array,
    lean: Array,
    totals: Array,
    u: Array,
    unlimited: Indices,
    ratio: float,
    share: float,
    out: Array,
) -> None:
    is_solid = weights.shape[1] == 3
    gradients, room = np.empty((len(u), weights.shape[1])), np.empty((len(u), 2))
    for i in range(len(u)):
        x = y = z = highest = lowest = 0.0
        own = u[i]
        for k in range(starts[i], starts[i + 1]):
            rise = u[columns[k]] - own
            highest, lowest = max(highest, rise), min(lowest, rise)
            x += weights[k, 0] * rise
            y += weights[k, 1] * rise
            if is_solid:
                z += weights[k, 2] * rise
        gradients[i, 0], gradients[i, 1] = x, y
        if is_solid:
            gradients[i, 2] = z
        room[i, 0], room[i, 1] = ratio * totals[i] * highest, -ratio * totals[i] * lowest
    # For each node, these are first what it would gain and lose, and then the factors that limit both.
    fluxes, factors = np.empty(len(first)), np.zeros((len(u), 2))
    for e in range(len(first)):
        i, j, own = first[e], second[e], np.float64(lean[e])
        along = offsets[e, 0] * (own * gradients[i, 0] + (1 - own) * gradients[j, 0])
        along += offsets[e, 1] * (own * gradients[i, 1] + (1 - own) * gradients[j, 1])
        if is_solid:
            along += offsets[e, 2] * (own * gradients[i, 2] + (1 - own) * gradients[j, 2])
        fluxes[e] = flux = diffusion[e] * ((1 - share) * (u[i] - u[j]) + share * along)
        inward, outward = max(flux, 0.0), max(-flux, 0.0)
        factors[i, 0] += inward
        factors[i, 1] += outward
        factors[j, 0] += outward
        factors[j, 1] += inward
    for i in range(len(u)):
        out[i] = 0.0
        for side in range(2):
            factors[i, side] = room[i, side] / factors[i, side] if factors[i, side] > room[i, side] else 1.0
    for i in unlimited:
        factors[i, 0] = factors[i, 1] = 1.0
    for e in range(len(first)):
        i, j = first[e], second[e]
        flux = max(fluxes[e], 0.0) * min(factors[i, 0], factors[j, 1])
        flux += min(fluxes[e], 0.0) * min(factors[i, 1], factors[j, 0])
        out[i] += flux
        out[j] -= flux
