"""The compiled form of `limiter.limited_fluxes`."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.backends.compiled.jit import kernel


@kernel
def limit(
    starts: Indices,
    columns: Indices,
    weights: Array,
    edge_starts: Indices,
    downwind: Indices,
    diffusion: Array,
    offsets: Array,
    totals: Array,
    u: Array,
    unlimited: Indices,
    ratio: float,
    share: float,
    out: Array,
) -> None:
    size, is_solid = len(u), weights.shape[1] == 3
    # For each node, the factors are first what it would gain and lose, and then what limits both.
    room, factors, fluxes = np.empty((size, 2)), np.zeros((size, 2)), np.empty(len(downwind))
    for i in range(size):
        x = y = z = highest = lowest = gain = loss = 0.0
        own = u[i]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            rise = u[columns[k]] - own
            highest, lowest = max(highest, rise), min(lowest, rise)
            x += weights[k, 0] * rise
            y += weights[k, 1] * rise
            if is_solid:
                z += weights[k, 2] * rise
        for e in range(np.uint64(edge_starts[i]), np.uint64(edge_starts[i + 1])):
            j, along = downwind[e], offsets[e, 0] * x + offsets[e, 1] * y
            if is_solid:
                along += offsets[e, 2] * z
            fluxes[e] = flux = diffusion[e] * ((1 - share) * (own - u[j]) + share * along)
            inward = max(flux, 0.0)
            gain += inward
            loss += inward - flux
            factors[j, 0] += inward - flux
            factors[j, 1] += inward
        factors[i, 0] += gain
        factors[i, 1] += loss
        room[i, 0], room[i, 1] = ratio * totals[i] * highest, -ratio * totals[i] * lowest
    for i in range(size):
        out[i] = 0.0
        for side in range(2):
            factors[i, side] = room[i, side] / factors[i, side] if factors[i, side] > room[i, side] else 1.0
    for i in unlimited:
        factors[i, 0] = factors[i, 1] = 1.0
    for i in range(size):
        gain, loss, total = factors[i, 0], factors[i, 1], 0.0
        for e in range(np.uint64(edge_starts[i]), np.uint64(edge_starts[i + 1])):
            j, inward = downwind[e], max(fluxes[e], 0.0)
            flux = inward * min(gain, factors[j, 1]) + (fluxes[e] - inward) * min(loss, factors[j, 0])
            total += flux
            out[j] -= flux
        out[i] += total
