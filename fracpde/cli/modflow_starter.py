"""The case file that `fracpde init` writes for a MODFLOW model, scaled to its cells and its flow."""

import numpy as np

from fracpde.modflow.mesh import ModflowMesh

_TEMPLATE = """\
# Transport with memory on the flows of a MODFLOW 6 model, in its units of length and time.
# Solve with `fracpde run` and this file's name. The values below are placeholders for those of the site.
#
# Expressions know the map's x and y, z, t, the parameters, and {arrays}.

[mesh]
{source}
# arrays = {{ zone = "zones.txt" }}      # a value for each cell, as in MODFLOW's external files
# regions = {{ clay = "zone == 2" }}     # the regions {layers} exist already

[fields.c]
carried_by = "modflow"
memory = [{{ order = 1 }}, {{ order = 0.5, weight = {weight:.1g} }}]   # or, without memory: order = 1
capacity = 0.25       # the porosity; by region: {{ layer1 = 0.3, default = 0.2 }}
dispersivity = [{along:.2g}, {across:.2g}, {vertical:.2g}]   # along the flow, across it, and vertically
initial = "{initial}"

[fields.c.packages]   # the water that enters is clean, unless it is given a value here
{packages}

[time]
end = {end!r}{beyond}
tolerance = 1e-3

[output.probes]       # [x, y, z], a cell, a package's outflow, or {{ at = [x, y], screen = [top, bottom] }}
{probes}
"""
_CELLS_TRAVELLED = 10


def modflow_starter(mesh: ModflowMesh, source: str) -> str:
    """The case follows a spill in the middle of the model, among the cells through which water flows."""
    grid, budget = mesh.grid, mesh.budget
    flow = budget.flow(len(budget.ends) - 1, grid)
    speeds = np.linalg.norm(flow.discharge, axis=0) * (flow.saturation > 0)
    usual = np.quantile(speeds, [0.5, 0.8], method="nearest")  # The fastest cells lie at the wells.
    moving = np.flatnonzero((speeds >= usual[0]) & (speeds <= usual[1]))
    cell = moving[np.linalg.norm(mesh.points[moving] - mesh.points.mean(axis=0), axis=1).argmin()]
    (x, y, _), area = mesh.points[cell], grid.plan.areas[grid.polygons[cell]]
    size, end = max(np.sqrt(area), np.ptp(grid.plan.centres, axis=0).max() / len(grid.plan.centres)), mesh.end
    # A steady model often has a period of one day, in which nothing moves.
    if budget.ends_steady and speeds[cell]:
        end = max(end, float(f"{_CELLS_TRAVELLED * size * 0.25 / speeds[cell]:.1g}"))
    keys = {
        name: name if name.replace("-", "_").isidentifier() and name.isascii() else f"'{name}'"
        for name in budget.packages
    }
    numbers = [int(k) + 1 for k in np.unravel_index(grid.nodes[cell], grid.shape)]
    pumps = {each.package for each in flow.exchanges if each.rates.min(initial=0) < 0}
    pumps = {name for name in pumps if budget.packages[name].kind in ("WEL", "MAW")}
    probes = {"spill": f"cell = {numbers}"} | {keys[name]: f"package = '{name}'" for name in sorted(pumps)}
    return _TEMPLATE.format(
        source=source,
        arrays=", ".join(mesh.cell_data),
        layers=f"layer1 to layer{grid.shape[0]}",
        weight=end**-0.5,
        along=size,
        across=size / 10,
        vertical=size / 100,
        initial=f"100*exp(-(({_from('x', x)})^2 + ({_from('y', y)})^2) / {2 * size:.2g}^2)",
        packages="\n".join(
            f"# {keys[name]} = {{ incoming = 100 }}" for name, each in budget.packages.items() if each.injects
        ),
        end=end,
        beyond="   # the flow model ends earlier, and its last steady period goes on" * (end > mesh.end),
        probes="\n".join(f"{name} = {{ {entry} }}" for name, entry in probes.items()),
    )


def _from(axis: str, centre: float) -> str:
    return f"{axis} {'+' if centre < 0 else '-'} {abs(centre):.9g}"
