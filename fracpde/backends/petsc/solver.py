"""PETSc's solvers for the matrices of a run: MUMPS, or a Krylov method with algebraic multigrid."""

from collections.abc import Sequence
from functools import cache
from itertools import count

import numpy as np
from petsc4py import PETSc

from fracpde.arrays import Array, Matrix
from fracpde.backends.matrices import is_symmetric
from fracpde.backends.petsc.communicator import MpiRanks
from fracpde.backends.petsc.layout import real_form, real_preconditioner
from fracpde.errors import ComputationError

Settings = dict[str, object]

DIRECT: Settings = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # The room for pivoting, in per cent.
}
MULTIGRID: Settings = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 60,
    "ksp_max_it": 120,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0,  # Dropping weak links on the coarse levels too would keep them large.
}
SCHWARZ: Settings = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 60,
    "ksp_max_it": 1200,
    "pc_type": "asm",
    "sub_pc_factor_levels": 1,
}
"""Overlapping incomplete factors, for flows that are too strong for multigrid."""

_LEAST_REDUCTION, _RESIDUAL_ROUNDING = 1e-4, 1e-14
_BYTES_PER_ENTRY = {"preonly": 150, "other": 40}
_PRODUCT = "matptap_via"
_prefixes = count()


class PetscSolver:
    """Implements `Solver` for the owned rows. It goes on to the next of `methods` if one does not converge.

    The result has no values at the ghosts yet.
    """

    def __init__(
        self, ranks: MpiRanks, matrix: Matrix, methods: Sequence[Settings], accuracy: float, log: list[int]
    ) -> None:
        assert ranks.layout
        self._ranks, self._layout, self._accuracy, self._log = ranks, ranks.layout, accuracy, log
        self._methods, self._is_complex = list(methods), np.iscomplexobj(matrix)
        rows = self._layout.owned_rows(matrix)
        is_plain = rows.shape[0] == ranks.owned
        is_definite = (
            is_plain and not self._is_complex and matrix.diagonal().min() > 0 and is_symmetric(matrix)
        )
        facts = [not is_definite, not np.isfinite(rows.data).all(), rows.nnz]
        is_indefinite, is_undefined, entries = ranks.maximum(facts)
        if is_undefined:
            raise ComputationError("The matrix of a step is not finite. Check the coefficients.")
        self._is_definite = not is_indefinite
        PETSc.garbage_cleanup(ranks.comm)  # Python frees old matrices at different moments on each rank.
        self._matrix = self._layout.matrix(real_form(rows) if self._is_complex else rows)
        self._preconditioner = self._matrix
        if self._is_complex and methods[0] is not DIRECT:
            self._preconditioner = self._layout.matrix(real_preconditioner(rows))
        del rows
        self._x, self._rhs = self._matrix.createVecs()
        self._residual, self._scale = self._rhs.duplicate(), self._preconditioner.getDiagonal()
        self._scale.array[:] = 1 / np.sqrt(np.where(self._scale.array != 0, np.abs(self._scale.array), 1))
        self._set_up()
        self.wants_guess = self._ksp.getType() != "preonly"
        kind = "other" if self.wants_guess else "preonly"
        self.nbytes = int(entries) * _BYTES_PER_ENTRY[kind] * (4 if self._is_complex else 1)

    def solve(self, rhs: Array, out: Array) -> None:
        known = self._layout.interleaved(rhs)
        # Squares of a solution that has decayed would underflow.
        size = self._ranks.maximum(np.abs(known).max())
        if not 0 < size < np.inf:
            out[...] = 0 if size == 0 else np.nan
            return
        self._rhs.array[:] = known / size
        guess = self._layout.interleaved(out) / size if self.wants_guess else np.zeros(len(known))
        while (solution := self._corrected(guess)) is None:
            self._next_method(f"did not converge (PETSc's reason {self._ksp.getConvergedReason()})")
        self._layout.set_owned(out, solution * size)

    def _corrected(self, guess: Array) -> Array | None:
        """Solve for the change to the guess, which in a very short step may lie below the accuracy."""
        gain = self._accuracy
        self._rhs.copy(self._residual)
        if self.wants_guess:
            self._x.array[:] = -guess
            self._matrix.multAdd(self._x, self._rhs, self._residual)
            scale = self._scale.array_r
            sizes = [np.abs(scale * vector.array_r).max() for vector in (self._rhs, self._residual)]
            whole, left = self._ranks.maximum(sizes)
            if left <= _RESIDUAL_ROUNDING * whole:
                return guess
            if left < whole:
                gain = min(gain * whole / left, max(gain, _LEAST_REDUCTION))
            else:  # The guess is worse than none.
                guess = np.zeros_like(guess)
                self._rhs.copy(self._residual)
        if not PETSc.Options().hasName("ksp_rtol"):
            self._ksp.setTolerances(rtol=gain)
        self._ksp.solve(self._residual, self._x)
        self._log.append(self._ksp.getIterationNumber())
        return guess + self._x.array_r if self._ksp.getConvergedReason() > 0 else None

    def _next_method(self, fault: str) -> None:
        del self._methods[0]
        if not self._methods or PETSc.Options().hasName("pc_type"):
            raise ComputationError(
                f"The linear solver {fault}. Check that each field has storage or a boundary value. "
                'Otherwise take a shorter step, set method.solver = "direct", or change PETSC_OPTIONS.'
            )
        self._set_up()

    def _set_up(self) -> None:
        settings, options = dict(self._methods[0]), PETSc.Options()
        if self._is_definite and self._methods[0] is MULTIGRID:
            settings |= {"ksp_type": "cg", "ksp_max_it": 500}
        elif self._is_definite and self._methods[0] is DIRECT:
            settings["pc_type"] = "cholesky"
        elif self._methods[0] is MULTIGRID:  # Chebyshev's smoother needs a real spectrum.
            settings |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
            settings |= {"pc_gamg_agg_nsmooths": int(self._is_complex), "ksp_norm_type": "preconditioned"}
        stated = {key: value for key, value in options.getAll().items() if not key.startswith("fracpde")}
        if "pc_type" in stated:
            is_factor = stated["pc_type"] in ("lu", "cholesky")
            settings = dict(DIRECT if is_factor else {"ksp_type": "gmres", "ksp_max_it": 5000})
        settings |= stated
        self._ksp = ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setOptionsPrefix(_prefix(tuple(settings.items())))
        is_direct = settings["ksp_type"] == "preonly"
        ksp.setOperators(self._matrix, self._matrix if is_direct else self._preconditioner)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_definite)
        # The usual product for the coarse matrices takes a fifth more memory. Its option has no prefix.
        saves_memory = self._ranks.count > 1 and _PRODUCT not in stated
        if saves_memory:
            options[_PRODUCT] = "allatonce"
        try:
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            detail = str(error).strip().splitlines()[-1].removeprefix(f"[{self._ranks.rank}] ")
            self._next_method(f"could not be set up ({detail})")
        finally:
            if saves_memory:
                del options[_PRODUCT]


@cache
def _prefix(settings: tuple[tuple[str, object], ...]) -> str:
    """Enter the settings into PETSc's one table of options, under a prefix of their own."""
    prefix, options = f"fracpde{next(_prefixes)}_", PETSc.Options()
    for key, value in settings:
        options[prefix + key] = value
    return prefix
