"""The compiled loops of the set-up: where a factor has entries, and how they go into panels.

All rest on the elimination tree, in which a column's parent is the first row below the diagonal where
it has an entry. Row i of the factor has entries in the columns on the paths from i's lower neighbours up
to i (Liu, SIAM J. Matrix Anal. Appl. 11, 1990). A root's parent is the number of columns.

The caller allocates every array, since allocation is what numba takes longest to compile.
"""

from fracpde.arrays import Indices
from fracpde.backends.compiled.jit import kernel

_WIDEST_PANEL = 4
# A sweep spends this much on starting a panel and on each of its rows, in units of one entry.
_PANEL_COST = 24
_ROW_COST = 1
_ZEROS_PER_ROW = 4


@kernel
def build_tree(indptr: Indices, indices: Indices, parent: Indices, counts: Indices, seen: Indices) -> None:
    """Find each column's parent and count its entries below the diagonal, from the lower triangle's rows."""
    size = len(parent)
    for row in range(size):
        parent[row], counts[row], seen[row] = size, 0, row
        for k in range(indptr[row], indptr[row + 1]):
            column = indices[k]
            while seen[column] != row:
                seen[column] = row
                counts[column] += 1
                if parent[column] == size:
                    parent[column] = row
                column = parent[column]


@kernel
def postorder(parent: Indices, siblings: Indices, sizes: Indices, filled: Indices, position: Indices) -> None:
    """Place each subtree just before its root, with children in the order in which `siblings` has them.

    The last three arrays come as zeros, with one more entry for the common parent of the roots.
    """
    size = len(parent)
    for node in range(size):
        sizes[node] += 1
        sizes[parent[node]] += sizes[node]
    # Find where each subtree starts, first within its parent's, then within the whole.
    for node in siblings:
        position[node] = filled[parent[node]]
        filled[parent[node]] += sizes[node]
    for node in range(size - 1, -1, -1):
        position[node] += position[parent[node]]
    for node in range(size):
        position[node] += sizes[node] - 1


@kernel
def choose_panels(parent: Indices, counts: Indices, cost: Indices, widths: Indices, last: Indices) -> None:
    """Set `last` to 1 at the columns that end a panel, so that a sweep costs least.

    Each column of a panel descends from the last, whose rows therefore serve for all, at the price of
    some stored zeros. `last` comes with the ends that are obligatory. `cost[j]`, which comes as zero, is
    the least for the first j columns.
    """
    for end in range(len(parent)):
        height = counts[end] + -counts[end] % 4
        for width in range(1, min(_WIDEST_PANEL, end + 1) + 1):
            first = end + 1 - width
            if width > 1 and (parent[first] > end or last[first]):
                break
            total = cost[first] + _PANEL_COST + height * (width + _ROW_COST) + width * (width - 1) // 2
            if width == 1 or total <= cost[end + 1]:
                cost[end + 1], widths[end] = total, width
    end = len(parent) - 1
    while end >= 0:
        last[end] = 1
        end -= widths[end]


@kernel
def list_rows(
    indptr: Indices,
    indices: Indices,
    panel_of: Indices,
    parent: Indices,
    cursor: Indices,
    seen: Indices,
    rows: Indices,
) -> None:
    """Write each panel's rows in rising order from its `cursor` on. `parent` is the tree of the panels."""
    for row in range(len(panel_of)):
        seen[panel_of[row]] = row
        for k in range(indptr[row], indptr[row + 1]):
            panel = panel_of[indices[k]]
            while seen[panel] != row:
                seen[panel] = row
                rows[cursor[panel]] = row
                cursor[panel] += 1
                panel = parent[panel]


@kernel
def choose_fronts(
    columns: Indices, heights: Indices, parent: Indices, last: Indices, waiting: Indices
) -> int:
    """Set `last` to 1 at the panels that end a front, and return the most entries that the stack holds.

    A panel joins the front of the child just before it if that adds few zeros, since each front costs a
    copy of its Schur complement. `waiting` comes as zeros, and counts each panel's entries on the stack.
    """
    first = zeros = top = most = 0
    for p in range(len(heights)):
        top -= waiting[p]
        if parent[p] == p + 1 and heights[p]:
            width, size = columns[p + 1] - first, heights[p + 1] + columns[p + 2] - columns[p + 1]
            zeros += width * (size - heights[p])
            if zeros <= _ZEROS_PER_ROW * size:
                continue
        last[p], first, zeros = 1, columns[p + 1], 0
        if heights[p]:
            waiting[parent[p]] += heights[p] * (heights[p] + 1) // 2
            top += heights[p] * (heights[p] + 1) // 2
            most = max(most, top)
    return most
