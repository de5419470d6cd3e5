"""Table 2.1 and Figures 2.1 to 2.4: linear stability with λ = −1, ρ = −2 and κ = −θρ."""

import published
from report import Report

import fracpde as fp

MODEL = {"linear": -1.0, "jacobian": -2.0}


def step_limits(report: Report) -> None:
    orders = (0.1, 0.2, 0.5, 0.9)
    limits = {
        kappa: [fp.stability.largest_step(order, kappa=kappa, **MODEL) for order in orders]
        for kappa in published.STABILITY
    }
    heads = ["κ", *(f"α = {order}" for order in orders)]
    report.table(
        "table-2.1", "Table 2.1: the largest stable step", heads, limits, published.STABILITY, digits=3
    )


def regions(report: Report) -> None:
    most = 1 if report.quick else None
    with report.figure("figure-2.1", "Stable ξ = τ^α λ (shaded) for θ < 5/8", 2, 2) as panels:
        for ax, order in zip(panels[:most], (0.1, 0.5, 0.9, 0.99), strict=False):
            extent = (-1.3 - 3 * order, 0.5, -1.2 - 1.2 * order, 1.2 + 1.2 * order)
            for number, theta in enumerate((0.0, 0.3, 0.45, 0.5)):
                region = fp.stability.region(order, kappa=2 * theta, **MODEL)
                region.plot(ax, extent=extent, color=f"C{number}", label=f"θ = {theta}")
            ax.set_title(f"α = {order}")
        panels[0].legend(loc="upper left", ncols=2, fontsize="x-small")

    with report.figure(
        "figure-2.2", "Stable ξ (shaded) for θ > 5/8: the whole negative axis", 2, 4
    ) as panels:
        for row, order in enumerate((0.3, 0.8)):
            for ax, theta in zip(panels[4 * row :], (0.626, 0.63, 0.7, 0.8)[:most], strict=False):
                fp.stability.region(order, kappa=2 * theta, **MODEL).plot(ax)
                ax.set_title(f"α = {order}, θ = {theta}")

    for name, weights, theta in (("figure-2.3", "newton-gregory", 0.5), ("figure-2.4", "bdf", 0.63)):
        with report.figure(
            name, f"Stable ξ (shaded) for {weights} weights, α = 0.4, θ = {theta}", 2, 3
        ) as panels:
            for p, ax in enumerate(panels[:most], 1):
                fp.stability.region(0.4, kappa=2 * theta, weights=weights, weight_order=p, **MODEL).plot(ax)
                ax.set_title(f"p = {p}")
