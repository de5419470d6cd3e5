"""Groups from the arrays in which formats without groups number their materials."""

import re
from collections.abc import Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh.cleanup.blocks import dimension_of
from fracpde.mesh.formats.common.elements import add_numbered_groups
from fracpde.mesh.formats.common.text import are_whole
from fracpde.mesh.raw import Block, RawMesh

# By precedence, in lower case and without punctuation or a final "s".
_NAMES = (
    "gmshphysical", "physicalid", "physical", "materialid", "material", "matid", "regionid", "region",
    "subdomainid", "subdomain", "attribute", "cellentityid", "meditref", "celltag", "cellmarker", "marker",
    "zoneid", "zone", "blockid", "elementblockid", "objectid", "nametoread", "facettag", "meshtag",
    "nastranref", "netgenindex", "su2tag", "tetgenref", "ugridref", "avsucdmaterial",
    "domainid", "domain", "layerid", "layer", "partid", "groupid", "tag", "label",
)  # fmt: skip
_UNGROUPED = {"gmshphysical": 0, "cellentityid": -1}


def add_material_groups(mesh: RawMesh, names: Mapping[tuple[int, int], str] | None = None) -> None:
    """Group each block by its first material array. `names` is keyed by dimension and number."""
    for block in mesh.blocks:
        arrays = _material_arrays(block)
        if key := next((key for key in _NAMES if key in arrays), None):
            dimension = dimension_of(block)
            own = {number: name for (of, number), name in (names or {}).items() if of == dimension}
            add_numbered_groups(block, arrays[key].astype(np.int64), own, _UNGROUPED.get(key))


def _material_arrays(block: Block) -> dict[str, Array]:
    arrays = {re.sub(r"[\W_]", "", name.lower()).removesuffix("s"): data for name, data in block.data.items()}
    return {key: data for key, data in arrays.items() if key in _NAMES and data.ndim == 1 and are_whole(data)}
