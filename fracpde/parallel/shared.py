"""A run whose mesh the ranks share."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.petsc.backend import PetscBackend
from fracpde.backends.petsc.communicator import MpiRanks
from fracpde.errors import InputError
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import chunks
from fracpde.output.checkpoint import Checkpoint, LinearChoice, Rows
from fracpde.parallel.folder import SharedFolder
from fracpde.parallel.partition import Partition, positions_in_union
from fracpde.parallel.whole import WholeMesh
from fracpde.request import Request
from fracpde.support.saving import Places, Saved
from fracpde.system.discretisation import Discretisation

_NUMBERS_AT_ONCE = 2**22


class SharedMesh(WholeMesh):
    def __init__(self, request: Request, ranks: MpiRanks) -> None:
        super().__init__(request)
        self._ranks, self._problem = ranks, request.problem
        self.open_folder = partial(SharedFolder, ranks, lambda: self.partition)  # type: ignore[assignment]
        ranks.world.forget_warnings()
        times = request.recording.frame_times(request.schedule).tolist()
        stated = request.fingerprint() | {"time.end": str(request.schedule.end), "output": str(times)}
        first, *others = ranks.gathered(stated | {"the folder": str(request.output)})
        for place in (
            key for other in others for key in {**first, **other} if first.get(key) != other.get(key)
        ):
            raise InputError(
                f"{place}: it differs between the ranks, which must all solve the same problem. For "
                "independent runs, set FRACPDE_MPI=0."
            )

    def divide(self) -> None:
        request, problem = self.request, self._problem
        models = problem.models.values()
        points = [at for model in models for at, _ in model.wells.values()]
        points += [np.array(point, float) for point in (request.recording.probes or {}).values()]
        # A limiter reads the neighbours of neighbours, whose isotherms are means over their own cells.
        layers = 3 if any(model.storage for model in models) else 2
        mesh = problem.mesh.with_degree(min(problem.degree, problem.mesh.degree))
        self.partition = Partition(self._ranks, mesh, problem.refinements, problem.degree, layers, points)
        self._ranks.use(self.partition.layout, self.partition.order)
        self._backend = PetscBackend(self._ranks, request.method.solver, mesh.dimension)
        method = replace(request.method, threads=1)
        self.request = replace(request, problem=problem.on(self.partition.mesh), method=method)

    def order(self, checkpoint: Checkpoint | None, graph: Matrix) -> Indices:
        return self.partition.order

    @property
    def backend(self) -> PetscBackend:
        return self._backend

    @property
    def linear(self) -> LinearChoice:
        return LinearChoice(self._backend.kind, np.empty(0, np.intp))

    def nodes(self, discretisation: Discretisation) -> int:
        return self.partition.nodes

    def whole_grid(self, discretisation: Discretisation) -> Callable[[], Mesh]:
        problem = self._problem
        return cache(lambda: problem.mesh.refine(problem.refinements).with_degree(problem.degree))

    def whole(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        """Give every rank the values at all nodes."""
        partition = self.partition
        owned = partition.order[: partition.layout.owned]
        parts = self._ranks.gathered(
            [partition.node_numbers[owned], *(each[owned] for each in values.values())]
        )
        numbers, *arrays = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(numbers)
        return {name: array[order] for name, array in zip(values, arrays, strict=True)}

    def to_save(self, state: Saved, places: Places) -> Mapping[str, object]:
        """The first rank collects a few rows at a time, in the order of the nodes of the whole mesh."""
        numbers, saved = self.partition.node_numbers[self.partition.order], dict[str, object]()
        for key, values in state.items():
            parts = places.get(key)
            if parts and self._ranks.maximum(values.shape[-1] > 0):
                columns, width = self._places(parts, numbers)
                is_owned = np.concatenate(parts) < self.partition.layout.owned
                rows = self._collected(values, np.flatnonzero(is_owned), columns[is_owned], width)
                saved[key] = Rows((*values.shape[:-1], width), rows)
            elif places.get(key, ()) is not None:
                saved[key] = values
        return saved

    def to_restore(self, checkpoint: Checkpoint, saved: Saved, places: Places) -> Saved:
        if checkpoint.report.format == 1:
            raise InputError(
                "resume: this checkpoint is from an earlier release. Resume it once in a single process; "
                "after that, any number of ranks can go on."
            )
        numbers, state = self.partition.node_numbers[self.partition.order], {}
        if len(checkpoint.linear.order):  # One process has saved it, in its own order.
            numbers = np.argsort(checkpoint.linear.order)[numbers]
        for key, values in saved.items():
            if (parts := places.get(key)) and values.shape[-1]:
                state[key] = np.ascontiguousarray(values[..., self._places(parts, numbers)[0]])
            elif places.get(key, ()) is not None:
                state[key] = np.array(values)
        return state

    def _places(self, parts: Sequence[Indices], numbers: Indices) -> tuple[Indices, int]:
        """Return the column of each of these unknowns in the whole array, and the array's width."""
        places, width = [], 0
        for part in parts:
            positions, count = positions_in_union(self._ranks, numbers[part], self.partition.nodes)
            places.append(width + positions)
            width += count
        return np.concatenate(places), width

    def _collected(self, values: Array, columns: Indices, places: Indices, width: int) -> Iterator[Array]:
        all_places = self._ranks.on_first(places)
        rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        for some in chunks(len(rows), max(_NUMBERS_AT_ONCE // width, 1)):
            parts = self._ranks.on_first(rows[some][:, columns])
            whole = np.zeros((len(rows[some]), width if parts else 0))
            for there, part in zip(all_places, parts, strict=True):
                whole[:, there] = part
            yield whole
