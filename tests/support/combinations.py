"""Seeded problems that combine two or three features, each in any units and above any datum.

The formulas are written for the unit interval, unit time and values near 1. The parameters L, T and U stretch
these, and the datums H of the head and Z of the field u shift them.
"""

import math
import random
from typing import NamedTuple

import fracpde as fp

X, TIME, VALUE = "(x/L)", "(t/T)", "((u - Z)/U)"


class Units(NamedTuple):
    L: float = 1.0
    T: float = 1.0
    U: float = 1.0
    H: float = 0.0
    Z: float = 0.0


class Case:
    """A field u that diffuses through the regions a and b, to which each feature adds its keys."""

    def __init__(self, seed, units=None):
        self.seed, self.units, self._random = seed, units or Units(), random.Random(seed)
        pick = self._random.choice
        self.features = sorted(
            (pick(group) for group in self._random.sample(GROUPS, pick([2, 3, 3]))), key=FEATURES.index
        )
        if memory_on_flux in self.features:
            self.features = [each for each in self.features if each not in NOT_WITH_FLUX_MEMORY]
        self.names = [feature.__name__ for feature in self.features]
        self.axes = 2 if {wells, periodic} & {*self.features} or self._random.random() < 0.15 else 1
        self.order = pick([1, 1, 0.9, 0.7, 0.5, 0.35])
        self.is_closed = self._random.random() < 0.3 and not {*self.features} & {*FLOWS, wall}
        self.is_conservative = self.is_bounded = self.takes_datum = self.can_rest = True
        self.stores_plainly = self.order == 1
        """Whether the inflows are the rate of change of the stored amounts."""
        self.signal, self.frames = "1", [0.1, 0.5]
        self.options, self.compartments, self.growth, self.amounts = {}, {}, 1.0, {"u:total": 1.0}
        self.highest = {"u": 1.0}

        diffusivity = self.between(0.02, 2)
        self.diffusivity = diffusivity
        profiles = [{"a": "Z + U", "b": "Z"}, f"Z + U*exp(-20*({X} - 0.4)^2)"]
        self.u = {
            "memory": [self.term(self.order)],
            "diffusivity": {"a": f"{diffusivity}*L^2/T", "b": f"{diffusivity * pick([1, 1, 0.1])}*L^2/T"},
            "initial": pick(profiles if self.is_closed else [*profiles, "Z", "Z", "Z + U"]),
            "boundary": {},
        }
        self.fields = {"u": self.u}
        if switch in self.features:
            switch(self)
        if not self.is_closed:
            inlets = [
                {"value": self.given},
                {"transfer": f"{self.between(0.5, 20)}*L/T", "ambient": self.given},
            ]
            self.u["boundary"] = {"left": pick(inlets)} | pick([{}, {"right": {"value": "Z"}}])
        for feature in self.features:
            if feature is not switch:
                feature(self)

    def __repr__(self):
        return f"seed {self.seed} ({', '.join(self.names)}; {self.axes}D, order {self.order})"

    @property
    def given(self):
        return f"Z + U*({self.signal})"

    def pick(self, *choices):
        return self._random.choice(choices)

    def between(self, low, high):
        return float(f"{math.exp(self._random.uniform(math.log(low), math.log(high))):.2g}")

    def term(self, order, weight=1.0, **keys):
        return {"order": order, "weight": f"{weight}*T^({order} - 1)", **keys}

    def at(self, x, y=0.45):
        return [x * self.units.L, y * self.units.L][: self.axes]

    def react(self, rate):
        self.u["reaction"] = f"{self.u.get('reaction', 0)} + {rate}"

    def problem(self, steady=False):
        size, fields = self.units.L, self.fields
        cells = 10 if self.options.get("degree") == 2 or self.axes == 2 else 20
        mesh = fp.interval(size, cells) if self.axes == 1 else fp.rectangle([size, size], [cells, 3])
        if steady:
            in_time = ("memory", "memory_acts_on", "capacity", "storage")
            fields = {
                name: {key: value for key, value in keys.items() if key not in in_time} | {"steady": True}
                for name, keys in fields.items()
            }
        return fp.Problem(
            mesh,
            fields,
            regions={"a": f"{X} < 0.6", "b": f"{X} > 0.6"},
            parameters=self.units._asdict(),
            compartments=self.compartments or None,
            **self.options,
        )


def law(case):
    low = min(case.order, 0.8)
    case.u["memory"] = case.pick(
        [case.term(1), case.term(0.5, case.between(0.2, 3))],
        [case.term(1), case.term(0, case.between(0.5, 10), tempering=f"{case.between(0.5, 10)}/T")],
        [case.term(low, tempering=f"{case.between(0.1, 5)}/T")],
        [{"order": [0.2, 0.9], "weight": "T^(alpha - 1)"}],
        [{"laplace": "(T*s)^0.8*(1 + 2*(T*s)^-0.5)^0.9/T"}],
    )
    case.stores_plainly = False
    # Totals are kept only between stores that have the same law.
    case.is_conservative &= not {*case.names} & {"binding", "exchange", "bath"}


def varying_order(case):
    case.u["memory"] = case.pick(
        {"a": [case.term(1)], "b": [case.term(0.6)]},
        [case.term(f"0.5 + 0.4*{X}")],
        [case.term(f"0.9 - 0.3*{TIME}/(1 + {TIME})")],
    )
    case.stores_plainly = case.is_conservative = False


def memory_on_flux(case):
    case.u["memory"] = case.pick(
        [case.term(min(case.order, 0.8))], {"a": [case.term(0.6)], "b": [case.term(1)]}
    )
    case.u["memory_acts_on"], case.order, case.stores_plainly = "flux", 1, True
    case.can_rest = False  # The flux of a field at rest fades.
    case.is_bounded = case.takes_datum = not {*case.names} & {
        "reaction",
        "binding",
        "exchange",
        "wall",
        "bath",
    }


def switch(case):
    pulses = (f"{TIME} < 0.3", f"mod({TIME}, 0.3) < 0.1", f"0.1 < {TIME} < 0.3", f"min({TIME}/0.3, 1)")
    case.signal, case.frames, case.can_rest = case.pick(*pulses), [0.2, 0.3001, 0.5], False
    if case.is_closed:
        case.u["source"] = {"a": f"U/T*({case.signal})"}
        case.is_conservative, case.highest["u"] = False, math.inf


def darcy(case):
    conductivity = case.between(0.2, 2)
    case.fields["head"] = head = {
        "steady": True,
        "diffusivity": {"a": f"{conductivity}*L/T", "b": f"{conductivity * case.pick(1, 0.2, 5)}*L/T"},
        "boundary": {"left": {"value": "H + 2*L"}, "right": {"value": "H + L"}},
    }
    case.u |= {"carried_by": "head", "boundary": {"left": {case.pick("incoming", "value"): case.given}}}
    slow, dispersivity = case.diffusivity * case.pick(0.1, 0.01), case.between(0.01, 0.1)
    case.u |= {
        "diffusivity": f"{slow}*L^2/T",
        "dispersivity": [f"{dispersivity}*L", f"{dispersivity / 10}*L"],
    }
    return head


def wells(case):
    darcy(case)["wells"] = {
        "inject": {"at": case.at(0.32), "rate": f"0.3*L^2/T*({case.signal})"},
        "pump": {"at": case.at(0.8), "rate": "-0.2*L^2/T"},
    }
    case.u["wells"] = {"inject": {"incoming": case.given}}
    case.u["boundary"]["right"] = {"incoming": "Z"}


def unconfined(case):
    darcy(case)["diffusivity"] = f"{case.between(0.2, 2)}*(head - H)/T"


def transient_head(case):
    head = darcy(case)
    del head["steady"]
    head |= {"memory": [case.term(1)], "capacity": f"{case.between(0.01, 0.2)}/L", "initial": "H + L"}
    case.u["boundary"]["right"] = {"incoming": "Z"}


def evaporation(case):
    darcy(case)["evaporation"] = f"{case.between(0.01, 0.1)}/T"
    case.takes_datum, case.highest["u"] = False, math.inf


def velocity(case):
    case.u["velocity"] = [f"{min(case.between(0.2, 2), 1.5 * case.diffusivity)}*L/T", 0][: case.axes]


def drift(case):
    case.u["drift"] = [f"{case.between(0.2, 2)}*L/T", 0][: case.axes]
    case.u["boundary"]["right"] = {"value": "Z"} if "memory_on_flux" in case.names else {"outflow": True}
    case.takes_datum, case.highest["u"] = False, math.inf


def isotherm(case):
    sorbed = case.pick(
        f"2*{VALUE}/(1 + {case.between(0.5, 5)}*{VALUE})", f"{VALUE}^{case.pick(0.5, 0.7, 0.9)}"
    )
    case.u["storage"] = f"U*(0.3*{VALUE} + {sorbed})"
    case.amounts, case.takes_datum = {"u:stored": 1.0}, False
    case.can_rest &= not case.is_closed


def nonlinear_diffusivity(case):
    factor = case.pick(f"1 + 3*{VALUE}^2", f"exp(2*{VALUE})", f"0.05 + {VALUE}")
    case.u["diffusivity"] = f"{case.diffusivity}*L^2/T*({factor})"


def reaction(case):
    v = VALUE
    rate = case.pick(f"-{v}/(0.1 + {v})", f"-{v}^2", f"-{v}", f"{v}*(1 - {v})", f"{v}*(1 - {v})*({v} - 0.3)")
    case.react(f"{case.between(0.3, 30)}*U/T*({rate})")
    case.is_conservative = False


def decay(case):
    case.u["decay"] = f"{case.between(0.1, 5)}/T"
    case.takes_datum = case.can_rest = False
    case.is_conservative &= not case.is_closed


def exchange(case, rate=None):
    rate = rate or f"{case.between(1, 1e5)}/T*(u - Z - v)"
    case.react(f"-({rate})")
    case.fields["v"] = {"memory": [case.term(case.order)], "diffusivity": 0, "reaction": rate}
    case.amounts["v:total"] = 1.0
    case.highest.setdefault("v", case.highest["u"])
    case.can_rest &= not case.is_closed or case.is_conservative


def binding(case):
    case.highest["v"] = sites = case.between(0.3, 10)
    exchange(case, f"({case.between(10, 1e6)}*{VALUE}*({sites}*U - v) - {case.between(0.1, 10)}*v)/T")


def steady_partner(case):
    case.fields["v"] = {"steady": True, "diffusivity": "0.3*L^2/T", "reaction": "(u - Z - v)/T"}
    case.react(f"-{VALUE}*v/T")
    case.is_conservative = False


def cross_diffusion(case):
    profile = f"U*(0.5 + 0.4*cos(pi*{X}))"
    case.fields["v"] = {"memory": [case.term(case.order)], "diffusivity": "0.3*L^2/T", "initial": profile}
    case.u["cross_diffusivity"] = {"v": f"{case.pick(-0.1, 0.05) * case.diffusivity}*L^2/T*{VALUE}"}
    case.highest["u"] = math.inf


def interface(case):
    partition = case.pick(1, 0.5, 3)
    case.u["interfaces"] = [{"between": ["a", "b"], "partition": partition}]
    if partition == 1 or "storage" in case.u or case.pick(True, False):
        case.u["interfaces"][0]["permeability"] = f"{case.between(0.1, 100)}*L/T"
    if partition != 1 or {*case.features} & {*FLOWS}:  # It holds back what a flow carries.
        case.takes_datum = False
        case.highest |= dict.fromkeys(["u", *["v"] * ("exchange" in case.names)], math.inf)


def bath(case):
    volume = case.between(0.1, 30) * case.units.L**case.axes
    contact = {"permeability": f"{case.between(0.2, 50)}*L/T"}
    side = "right" if case.axes == 1 or "periodic" in case.names else "top"
    case.u["boundary"][side] = {"compartment": "bath"} | (
        contact if "storage" in case.u else case.pick(contact, {})
    )
    case.compartments["bath"] = {"volume": volume, "memory": [case.term(case.order)], "initial": "Z"}
    case.amounts["bath"], case.can_rest = volume * case.is_closed, False


def wall(case):
    v = VALUE
    rate = case.pick(f"-{v}^2", f"-{v}/(0.1 + {v})", f"1 - {v}^4", f"0.01 + {v}*(0.99 - {v})")
    case.u["boundary"]["right" if case.axes == 1 else "bottom"] = {
        "flux": f"{case.between(0.2, 30)}*U*L/T*({rate})"
    }


def quadratic(case):
    case.options["degree"] = 2


def lumped(case):
    case.options["mass"] = "lumped"


def periodic(case):
    if "wall" not in case.names:
        case.options["periodic"] = [["bottom", "top"]]


FLOWS = (darcy, wells, unconfined, transient_head, evaporation, velocity, drift)
NOT_WITH_FLUX_MEMORY = (*FLOWS[:-1], isotherm, cross_diffusion)
# A case takes at most one feature of a group. They are applied in this order.
GROUPS = (
    (law, law, varying_order, memory_on_flux),
    (switch,),
    FLOWS,
    (isotherm, nonlinear_diffusivity),
    (reaction, reaction, decay),
    (binding, binding, exchange, steady_partner, cross_diffusion),
    (interface, bath, wall),
    (quadratic, lumped, periodic),
)
FEATURES = [feature for group in GROUPS for feature in group]
