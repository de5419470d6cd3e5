"""Abaqus input files: flat, or with parts and instances; their sets and surfaces become groups."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.abaqus.cards import Card, read_cards
from fracpde.mesh.formats.abaqus.elements import FACES, element_table
from fracpde.mesh.formats.common.elements import (
    DIMENSIONS,
    Numbering,
    add_cells,
    add_note,
    add_sides,
    add_to_group,
    check_open_end,
    rows_by_value,
    shape_of,
)
from fracpde.mesh.formats.common.text import damaged, leading_columns, whole
from fracpde.mesh.raw import Block, RawMesh

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "symmetricmodelgeneration")
_SETS = {"node": "nset", "element": "elset", "nset": "nset", "elset": "elset"}
_MEMBER_OF_SET = {"nset": "node", "elset": "element"}

_Faces = list[tuple[Indices, str]]
"""Elements, each lot with the label of a face: S1, E2, SPOS, or nothing for those that are free."""


class _Scope:
    """An instance, or the model around them: its labels, and its sets as positions in the whole mesh."""

    def __init__(self, name: str, cards: list[Card], placement: Card | None = None) -> None:
        self.name, self.cards, self.placement = name, cards, placement
        self.labels: dict[str, tuple[Numbering, Indices, int]] = {}
        self.sets: dict[str, dict[str, Indices]] = {"nset": {}, "elset": {}}
        self.surfaces: dict[str, _Faces] = defaultdict(list)
        self.spelling: dict[str, str] = {}

    def define(self, kind: str, labels: list[Indices], offset: int) -> None:
        joined = np.concatenate([np.empty(0, np.int64), *labels])
        self.labels[kind] = Numbering(joined, _MEMBER_OF_SET[kind]), joined, offset

    def positions(self, kind: str, labels: Indices) -> Indices:
        numbering, _, offset = self.labels[kind]
        return numbering[labels] + offset

    def generated(self, kind: str, first: int, last: int, step: int = 1) -> Indices:
        """A range may span labels that do not exist."""
        _, labels, offset = self.labels[kind]
        inside = (labels >= first) & (labels <= last) & ((labels - first) % max(step, 1) == 0)
        return np.flatnonzero(inside) + offset

    def key(self, name: str) -> str:
        """Names are the same in either case, and keep their first spelling."""
        return self.spelling.setdefault(name.lower(), name)


def read(path: Path) -> RawMesh:
    cards, ends_in_line, ends_in_cells = read_cards(path)
    if not any(card.keyword == "node" for card in cards):
        raise InputError("this is no Abaqus mesh, or it is cut short: it has no *Node. Save it again.")
    for card in cards:
        if card.keyword in _GENERATORS or (
            card.keyword == "node" and card.options.get("system", "R") not in "Rr"
        ):
            what = "*Node, system" if card.keyword == "node" else f"*{card.keyword}"
            raise InputError(f"{what} cannot be read. Write the file with every node and element listed.")
    mesh = RawMesh(np.empty((0, 3)))
    _Model(mesh, _scopes(cards, mesh)).build()
    if any(card.keyword == "tie" for card in cards):
        add_note(mesh, "*Tie does not join cells here. Merge the instances, so that they share their nodes.")
    if mesh.blocks:
        check_open_end(mesh, ends_in_line=ends_in_line, ends_in_cells=ends_in_cells, closing="** end")
    return mesh


def _scopes(cards: list[Card], mesh: RawMesh) -> list[_Scope]:
    """The instances, and last the model around them."""
    model = _Scope("", [])
    parts: dict[str, _Scope] = {}
    instances, opened = [], [("", model)]
    for card in cards:
        if card.keyword == "part":
            parts[card.option("name").lower()] = part = _Scope(card.option("name"), [])
            opened.append(("endpart", part))
        elif card.keyword == "assembly":
            opened.append(("endassembly", model))
        elif card.keyword == "instance":
            if card.option("part").lower() not in parts:
                raise damaged(f"the part {card.option('part')} is used but not defined")
            instances.append(_Scope(card.option("name"), [*parts[card.option("part").lower()].cards], card))
            opened.append(("endinstance", instances[-1]))
        elif card.keyword == opened[-1][0] != "":
            opened.pop()
        else:
            opened[-1][1].cards.append(card)
    if len(opened) > 1:
        raise damaged(f"*End {opened[-1][0].removeprefix('end').capitalize()} is missing")
    if parts and not instances:
        add_note(mesh, "it has no *Assembly, and may be cut short. Its parts lie where they were drawn.")
    return [*(instances or parts.values()), model]


def _placed(points: Array, placement: Card | None) -> Array:
    """An instance is moved, and then turned about an axis through two points."""
    if placement is None:
        return points
    values, lengths = placement.rows()
    for row, length in zip(leading_columns(values, lengths, 7), lengths, strict=True):
        if length <= 3:
            points = points + row[:3]
        elif row[6]:
            axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
            points = Rotation.from_rotvec(row[6] * axis, degrees=True).apply(points - row[:3]) + row[:3]
    return points


def _local_system(card: Card) -> tuple[Array, Array]:
    """The origin and the axes that *System gives to the nodes after it."""
    values = card.rows()[0]
    origin, on_x, in_plane = np.pad(values, (0, 9 - len(values))).reshape(3, 3)
    if len(values) <= 3:
        return origin, np.eye(3)
    up = np.cross(on_x - origin, in_plane - origin) if len(values) > 6 else np.array([0.0, 0.0, 1.0])
    across = np.cross(up, on_x - origin)
    axes = np.array([np.cross(across, up), across, up])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


class _Model:
    def __init__(self, mesh: RawMesh, scopes: list[_Scope]) -> None:
        self.mesh, self.scopes = mesh, scopes
        self.instances = {scope.name.lower(): scope for scope in scopes[:-1]}
        self.blocks: list[Block | None] = []
        self.starts = [0]

    def build(self) -> None:
        for scope in self.scopes:
            own = self._add_nodes(scope) | self._add_elements(scope)
            for index, card in enumerate(scope.cards):
                kind = _SETS.get(card.keyword, "")
                if kind in card.options:
                    members = (
                        scope.positions(kind, own[index]) if index in own else self._members(scope, card)
                    )
                    add_to_group(scope.sets[kind], scope.key(card.option(kind)), members)
                elif card.keyword == "surface":
                    self._read_surface(scope, card)
        uses = Counter(name for scope in self.scopes for name in scope.spelling)
        for scope in self.scopes:
            self._add_groups(scope, uses)

    def _add_nodes(self, scope: _Scope) -> dict[int, Indices]:
        labels, points, (origin, axes) = {}, [np.empty((0, 3))], (np.zeros(3), np.eye(3))
        for index, card in enumerate(scope.cards):
            if card.keyword == "system":
                origin, axes = _local_system(card)
            elif card.keyword == "node":
                table = leading_columns(*card.rows(), 4)
                labels[index] = whole(table[:, 0], "*node")
                points.append(origin + table[:, 1:] @ axes)
        scope.define("nset", list(labels.values()), len(self.mesh.points))
        self.mesh.points = np.vstack([self.mesh.points, _placed(np.vstack(points), scope.placement)])
        return labels

    def _add_elements(self, scope: _Scope) -> dict[int, Indices]:
        labels, offset = {}, self.starts[-1]
        for index, card in enumerate(scope.cards):
            if card.keyword == "element":
                shape, labels[index], nodes = element_table(card)
                if shape is None:
                    add_note(self.mesh, f"its {card.option('type')} elements are no cells, and are left out.")
                self.blocks.append(
                    add_cells(self.mesh, shape, scope.positions("nset", nodes)) if shape else None
                )
                self.starts.append(self.starts[-1] + len(nodes))
        scope.define("elset", list(labels.values()), offset)
        return labels

    def _members(self, scope: _Scope, card: Card) -> Indices:
        kind = card.keyword
        if "instance" in card.options:
            if card.option("instance").lower() not in self.instances:
                raise damaged(f"the instance {card.option('instance')} is used but not defined")
            scope = self.instances[card.option("instance").lower()]
        if kind == "nset" and "elset" in card.options:
            return self._nodes_of(self._named(scope, "elset", card.option("elset")))
        if "generate" in card.options:
            ranges = whole(leading_columns(*card.rows(), 3), f"*{kind}")
            parts = [scope.generated(kind, *row) for row in ranges.tolist()]
        else:
            labels, names = card.labels_and_names()
            parts = [scope.positions(kind, labels), *(self._named(scope, kind, name) for name in names)]
        return np.unique(np.concatenate([np.empty(0, np.int64), *parts]))

    def _named(self, scope: _Scope, kind: str, name: str) -> Indices:
        """The members that a label or a set stands for; either may follow an instance and a dot."""
        if name.isdecimal():
            return scope.positions(kind, np.array([int(name)]))
        if name.lower() in scope.spelling:
            return scope.sets[kind].get(scope.key(name), np.empty(0, np.int64))
        instance, _, rest = name.partition(".")
        if rest and instance.lower() in self.instances:
            return self._named(self.instances[instance.lower()], kind, rest)
        raise damaged(f"the set {name} is used but not defined")

    def _read_surface(self, scope: _Scope, card: Card) -> None:
        name, kind = scope.key(card.option("name")), card.options.get("type", "element").lower()
        if kind not in ("element", "node") or {"combine", "crop"} & card.options.keys():
            add_note(self.mesh, f'the surface "{name}" is left out: it lists neither faces nor nodes.')
            return
        members = defaultdict(list)
        for item, *rest in card.lines():
            face = "".join(rest[:1]).upper() if kind == "element" else ""
            members[face].append(self._named(scope, "elset" if kind == "element" else "nset", item))
        for face, parts in members.items():
            if kind == "node":
                add_to_group(scope.sets["nset"], name, np.concatenate(parts))
            else:
                scope.surfaces[name].append((np.concatenate(parts), face))

    def _by_block(self, elements: Indices) -> Iterator[tuple[Block, Indices]]:
        for index, chosen in rows_by_value(np.searchsorted(self.starts, elements, side="right") - 1):
            if block := self.blocks[index]:
                yield block, elements[chosen] - self.starts[index]

    def _nodes_of(self, elements: Indices) -> Indices:
        nodes = [block.cells[rows].ravel() for block, rows in self._by_block(elements)]
        return np.unique(np.concatenate([np.empty(0, np.int64), *nodes]))

    def _add_groups(self, scope: _Scope, uses: Counter[str]) -> None:
        def title(name: str) -> str:
            return f"{scope.name}.{name}" if scope.name and uses[name.lower()] > 1 else name

        for name, elements in scope.sets["elset"].items():
            for block, rows in self._by_block(elements):
                add_to_group(block.groups, title(name), rows)
        for name, nodes in scope.sets["nset"].items():
            self.mesh.node_sets[title(name)] = nodes
        for name, faces in scope.surfaces.items():
            for elements, face in faces:
                for block, rows in self._by_block(elements):
                    self._add_faces(block, rows, face, title(name))

    def _add_faces(self, block: Block, rows: Indices, face: str, name: str) -> None:
        shape = shape_of(block.cell_type)
        sides = FACES[shape].split()
        number = face.lstrip("SEND")
        if face in ("SPOS", "SNEG"):
            add_to_group(block.groups, name, rows)
        elif number.isdecimal() and 1 <= int(number) <= len(sides):
            add_sides(self.mesh, block, rows, sides[int(number) - 1], name)
        elif face in ("", "EDGE"):
            for side in sides:
                add_sides(self.mesh, block, rows[self._is_free(block, rows, side)], side, name)
        else:
            raise damaged(f'the surface "{name}" names the face {face} of a {shape}')

    def _is_free(self, block: Block, rows: Indices, side: str) -> Array:
        """Which of these cells share the side with no other."""
        dimension = DIMENSIONS[shape_of(block.cell_type)]
        faces = [block.cells[rows][:, list(map(int, side))]] + [
            other.cells[:, list(map(int, corners))]
            for other in self.blocks
            if other and DIMENSIONS[shape_of(other.cell_type)] == dimension
            for corners in FACES[shape_of(other.cell_type)].split()
            if len(corners) == len(side)
        ]
        _, which, counts = np.unique(
            np.sort(np.vstack(faces)), axis=0, return_inverse=True, return_counts=True
        )
        return counts[which.ravel()[: len(rows)]] == 2  # once as asked for, and once among all
