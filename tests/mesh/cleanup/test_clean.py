import copy
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import MESH_TYPES, assert_conforming_unit_cell, facets_on, grid
from scipy.spatial.transform import Rotation

import fracpde as fp
from fracpde.mesh.cells import NODE_COUNTS
from fracpde.mesh.cleanup.clean import clean
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.topology import first_equal

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (7, 7)], dtype=float)
TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
PLACINGS = {
    "as it is": lambda points: points,
    "nanometres": lambda points: 1e-9 * points,
    "UTM": lambda points: points @ TURN + [5e5, 6e6, 100],
    "thin": lambda points: (points * [1, 1e-7, 1e-7]) @ TURN,
}


def block(cell_type, cells, **groups):
    return Block(cell_type, np.array(cells), {name: np.array(rows) for name, rows in groups.items()})


def square(*more, **node_sets):
    blocks = [block("triangle", [[0, 1, 2], [0, 3, 2]]), *more]
    return RawMesh(SQUARE.copy(), blocks, {name: np.array(nodes) for name, nodes in node_sets.items()})


@pytest.mark.parametrize("name", MESH_TYPES)
def test_mirrored_cells_are_oriented_and_the_input_is_left_alone(name):
    raw = grid([name])
    raw.points[:, 0] = 1 - raw.points[:, 0]
    before = copy.deepcopy(raw)
    assert_conforming_unit_cell(clean(raw, "grid"))
    assert np.array_equal(raw.points, before.points)
    assert all(np.array_equal(a.cells, b.cells) for a, b in zip(raw.blocks, before.blocks, strict=True))


def test_unused_nodes_go_with_their_data():
    raw = RawMesh(
        SQUARE[::-1], [block("quad", [[1, 2, 3, 4]]), block("vertex", [[0]])], {}, {"n": np.arange(5)}
    )
    mesh = clean(raw, "square")
    assert mesh.point_data["n"].tolist() == [1, 2, 3, 4]
    assert mesh.measure == pytest.approx(1)


def test_a_cell_listed_twice_counts_once_in_both_groups():
    raw = square(block("triangle", [[2, 1, 0], [0, 1, 2]], a=[0, 1], b=[1]))
    raw.blocks[1].data["K"] = np.array([3.0, 3.0])
    mesh = clean(raw, "square")
    assert (mesh.measure, mesh.describe()["regions"]) == (1, {"a": 0.5, "b": 0.5})
    assert np.array_equal(mesh.cell_data["K"], [3, np.nan], equal_nan=True)
    raw.blocks[1].data["K"][1] = 4
    with pytest.warns(fp.FracpdeWarning, match='listed twice with different values of "K"'):
        clean(raw, "square")


def test_rows_are_matched_when_their_keys_need_several_words():
    rows = np.random.default_rng(0).integers(0, 4, (300, 4)) * 2**38
    seen = {}
    assert first_equal(rows).tolist() == [
        seen.setdefault(tuple(sorted(row)), i) for i, row in enumerate(rows)
    ]


def test_groups_go_by_their_dimension_and_may_share_a_name():
    lines = block("line", [[1, 0], [0, 2], [0, 1]], all=[0, 1, 2], inner=[1])
    raw = square(lines, block("vertex", [[0], [3]], all=[0], pin=[1]))
    raw.blocks[0].groups["all"] = np.arange(2)
    described = clean(raw, "square").describe()
    assert described["regions"] == {"all": 1}
    assert described["boundaries"] == pytest.approx({"all": 1 + 2**0.5, "inner": 2**0.5})
    assert described["node_groups"] == {"pin": 1}


def test_a_point_group_makes_way_for_a_boundary_of_its_name():
    mesh = clean(
        square(block("line", [[0, 1]], **{"1": [0]}), block("vertex", [[3]], **{"1": [0]})), "square"
    )
    assert (list(mesh.boundaries), list(mesh.node_groups)) == (["1"], ["1_nodes"])
    with pytest.warns(fp.FracpdeWarning, match='go by "wall_nodes"'):
        clean(square(block("line", [[0, 1]], wall=[0]), wall=[2, 3]), "square")


@pytest.mark.parametrize("name", ["line3", "triangle", "quad9", "tetra10", "hexahedron"])
def test_only_a_node_set_that_is_some_outer_facets_becomes_a_boundary(name):
    raw = grid([name])
    x = raw.points[:, 0]
    raw.node_sets = {"end": np.flatnonzero(x == 1), "all": np.arange(len(x)), "cut": np.flatnonzero(x == 0.5)}
    described = clean(raw, "grid").describe()
    assert described["boundaries"] == pytest.approx({"end": 1})
    assert described["node_groups"] == {"all": len(x), "cut": (x == 0.5).sum()}


def test_first_order_facets_of_a_curved_mesh_get_its_mid_nodes():
    raw = grid(["triangle6"], 1)
    raw.blocks += facets_on(raw, 0, 1, "arc")
    raw.points[(raw.points == [1, 0.5, 0]).all(axis=1), 0] = 1.125
    parabola = (0.5 * np.hypot(1, 0.5) + np.arcsinh(0.5)) / (2 * 0.5)
    assert clean(raw, "grid").describe()["boundaries"]["arc"] == pytest.approx(parabola, rel=1e-6)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (square(block("line", [[1, 3]], wire=[0])), r'1 of the line cells \(in "wire"\).*\(0.5, 0.5, 0\)'),
        (square(block("line", [[2, 4]])), "no edge of any 2D cell"),
        (square(block("vertex", [[4]], well=[0])), r'"well".*\(7, 7, 0\).*no node'),
        (square(far=[4]), '"far" is left out'),
        (
            RawMesh(SQUARE, square().blocks, point_data={"label": np.array(list("abcde"))}),
            '"label" is left out',
        ),
    ],
)
def test_nothing_is_left_out_in_silence(raw, message):
    with pytest.warns(fp.FracpdeWarning, match=message) as caught:
        mesh = clean(raw, "square")
    assert mesh.warnings == tuple(str(warning.message) for warning in caught)
    assert not mesh.boundaries and not mesh.node_groups


def test_the_notes_of_a_reader_are_issued_once():
    with pytest.warns(fp.FracpdeWarning) as caught:
        assert clean(RawMesh(SQUARE, square().blocks, notes=["mind", "mind"]), "square").warnings == ("mind",)
    assert len(caught) == 1


def test_networks_and_surfaces_may_have_junctions():
    points = np.vstack([np.zeros(3), np.eye(3), [0, -1, 0]])
    star = clean(RawMesh(points, [block("line", [[0, 1], [2, 0], [0, 3]])]), "star").refine()
    assert (star.measure, len(star.outer_facets)) == (3, 3)
    fins = clean(RawMesh(points, [block("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])]), "fins")
    assert (fins.measure, len(fins.outer_facets)) == (1.5, 6)


def test_two_arcs_between_the_same_ends_are_two_cells():
    assert len(clean(RawMesh(SQUARE, [block("line3", [[0, 2, 1], [0, 2, 3]])]), "ring").refine().cells) == 4


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("name", [*MESH_TYPES, "wedge", "pyramid13"])
def test_sound_cells_pass_at_any_scale_position_and_aspect(name, placing):
    raw = grid([name])
    raw.points = PLACINGS[placing](raw.points)
    mesh = clean(raw, "grid")
    d = mesh.dimension
    expected = {"nanometres": 1e-9**d, "thin": 1e-7 ** (d - 1)}.get(placing, 1)
    assert mesh.measure / expected == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("name", [*MESH_TYPES, "wedge", "pyramid13"])
def test_flat_cells_are_refused_at_any_scale_position_and_aspect(name, placing):
    raw = grid([name])
    raw.points[:, 0] = np.minimum(raw.points[:, 0], 0.5)
    raw.points = PLACINGS[placing](raw.points)
    with pytest.raises(fp.InputError, match=rf"^grid: the {name[:4]}\w* cell at \(.*\) is degenerate"):
        clean(raw, "grid")


@pytest.mark.parametrize("name", ["line", "triangle", "tetra"])
def test_a_cell_inverted_among_its_neighbours_is_refused(name):
    raw = grid([name], 3)
    raw.points[np.abs(raw.points - 1 / 3).sum(axis=1).argmin(), 0] = 0.9
    with pytest.raises(fp.InputError, match="overlap: one is inverted"):
        clean(raw, "grid")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (RawMesh(SQUARE), "no cells"),
        (RawMesh(SQUARE, [block("vertex", [[0]]), Block("quad", np.empty((0, 4), dtype=int))]), "no cells"),
        (RawMesh(SQUARE * [1, np.nan], square().blocks), "node 1 of 5 .* not finite"),
        (RawMesh(SQUARE * 1e200, square().blocks), "unit of length"),
        (RawMesh(np.ones((5, 4)), square().blocks), "three real coordinates"),
        (square(block("line", [[0, 1], [0, 5]])), "line cell 2 of 2 refers to a node"),
        (square(block("line", [[0, -1]])), "does not exist"),
        (square(block("line", [[0, 1]], wall=[1])), '"wall" refers to a cell'),
        (square(wall=[9]), '"wall" refers to a node'),
        (square(block("triangle10", [[0] * 10])), "not supported"),
        (square(block("quad", [[0, 1, 2]])), "do not have 4 node numbers"),
        (square(block("triangle", [[1, 2, 2]])), r"at \(1, 0.6666666667, 0\) is degenerate"),
        (RawMesh(SQUARE, [block("quad", [[0, 1, 3, 2]])]), r"at \(0.5, 0.5, 0\) is tangled"),
        (RawMesh(SQUARE, [block("quad", [[1, 4, 3, 2]])]), "not convex"),
        (RawMesh(np.array([[0.0], [1], [0.9]]), [block("line3", [[0, 1, 2]])]), "Jacobian changes sign"),
    ],
)
def test_a_bad_mesh_is_refused_with_the_cause(raw, message):
    with pytest.raises(fp.InputError, match=f"^bad: .*{message}"):
        clean(raw, "bad")


@pytest.mark.parametrize("placing", ["nanometres", "UTM"])
@pytest.mark.parametrize("name", ["line", "triangle6", "hexahedron"])
def test_parts_that_touch_without_shared_nodes_draw_a_warning(name, placing):
    raw = grid([name])
    raw.blocks += [Block(name, part.cells + len(raw.points)) for part in raw.blocks]
    apart, touching = (np.vstack([raw.points, raw.points + np.array([x, 0, 0])]) for x in (1.01, 1 + 1e-7))
    clean(RawMesh(PLACINGS[placing](apart), raw.blocks), "apart")
    with pytest.warns(fp.FracpdeWarning, match="coincide with others but are not merged"):
        clean(RawMesh(PLACINGS[placing](touching), raw.blocks), "touching")


def test_a_branch_that_ends_on_a_line_without_joining_it_draws_a_warning():
    points = np.array([(0, 0), (1, 0), (2, 0), (1, 0), (1, 1)])
    with pytest.warns(fp.FracpdeWarning, match=r"not merged, the first at \(1, 0, 0\)"):
        clean(RawMesh(points, [block("line", [[0, 1], [1, 2], [3, 4]])]), "tee")


def test_hanging_nodes_draw_a_warning():
    points = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (3, 0), (3, 1), (3, 2), (2, 1)])
    with pytest.warns(fp.FracpdeWarning, match=r"hanging nodes, the first at \(2, 1, 0\)"):
        clean(RawMesh(points, [block("quad", [[0, 1, 2, 3], [1, 4, 5, 7], [7, 5, 6, 2]])]), "adapted")


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.sampled_from(sorted(NODE_COUNTS.keys() - {"vertex"})), st.integers(0, 2**32), st.integers(0, 3))
def test_a_damaged_mesh_is_cleaned_or_refused(name, seed, damage):
    random = np.random.default_rng(seed)
    raw = grid([name], 1, seed)
    extra = random.choice(sorted(NODE_COUNTS))
    raw.node_sets["set"] = random.integers(len(raw.points), size=3)
    raw.points += random.normal(scale=0.02 * damage, size=raw.points.shape)
    if damage == 1:
        raw.blocks.append(block(extra, random.integers(len(raw.points), size=(1, NODE_COUNTS[extra])), g=[0]))
    if damage == 2:
        gone, kept = random.integers(len(raw.points), size=2)
        raw.blocks[0].cells[raw.blocks[0].cells == gone] = kept
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", fp.FracpdeWarning)
        try:
            mesh = clean(raw, "damaged")
        except fp.InputError:
            return
        assert mesh.refine().measure == pytest.approx(mesh.measure, rel=1e-2)
        assert mesh.with_degree(3 - mesh.degree).describe()["measure"] > 0
