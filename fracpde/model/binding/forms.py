"""What memory on the flux, decay and withdrawals do not go with."""

from collections.abc import Mapping

from fracpde.model import compatibility
from fracpde.model.resolved import FieldModel


def check_forms(models: Mapping[str, FieldModel], compartments: Mapping[str, FieldModel]) -> None:
    heads = {model.carrier for model in models.values()}
    for name, model in models.items():
        place = f"fields.{name}"
        own = {"decay": f"{place}.decay"} if model.decay else {}
        own |= {"memory_acts_on = flux": f"{place}.memory_acts_on"} if model.has_flux_memory else {}
        holds = {
            compatibility.STEADY_FIELD: not model.memory,
            compatibility.HEAD: name in heads,
            compatibility.WAVE: any(order > 1 for law in model.memory for order, _, _ in law.powers),
            compatibility.VARIABLE_ORDER: model.varies_in_time,
            compatibility.INITIAL_RATE: model.initial_rate,
        }
        compatibility.check(own, *filter(holds.get, holds))
        if model.has_flux_memory:
            given = {**model.coefficients, **model.settings, "cross_diffusivity": model.cross_diffusivity}
            stated = {key: f"{place}.{key}" for key in filter(given.get, given)}
            stated |= {each.kind: f"{place}.boundary.{at}.{each.kind}" for at, each in model.boundary.items()}
            compatibility.check(stated, compatibility.FLUX_MEMORY)
    for name, model in compartments.items():
        if "withdrawals" in model.settings and model.memory[0][1:] != (((1, 1, 0),), (), ()):
            compatibility.check(
                {"withdrawals": f"compartments.{name}.withdrawals"}, compatibility.BATH_MEMORY
            )
