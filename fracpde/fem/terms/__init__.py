"""The terms of a field's equation, one in each file. `interface.Term` says what a term provides."""

from fracpde.fem.terms.advection import Advection
from fracpde.fem.terms.conditions.compartments import Compartments
from fracpde.fem.terms.conditions.dirichlet import Dirichlet
from fracpde.fem.terms.conditions.exchange import Exchange
from fracpde.fem.terms.conditions.flux import Flux
from fracpde.fem.terms.conditions.membranes import Membranes
from fracpde.fem.terms.conditions.robin import Robin
from fracpde.fem.terms.cross_diffusion import CrossDiffusion
from fracpde.fem.terms.diffusion import Diffusion
from fracpde.fem.terms.isotherm import Isotherm
from fracpde.fem.terms.plausibility import Plausibility
from fracpde.fem.terms.reaction import Reactions
from fracpde.fem.terms.source import Source
from fracpde.fem.terms.storage import Storage
from fracpde.fem.terms.wells import Wells

# Checkpoints number the varying operators in this order, so a term that has some goes at the end.
TERMS = (
    Storage,
    Isotherm,
    Source,
    Dirichlet,
    Flux,
    Robin,
    Exchange,
    Membranes,
    Compartments,
    CrossDiffusion,
    Diffusion,
    Advection,
    Reactions,
    Wells,
    Plausibility,
)
