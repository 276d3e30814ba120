"""68 built-in parcels of the cortex.

No atlas can be had without a download, so each parcel is the cortex nearest, along the surface, to
a few points in a gyrus. They follow the Desikan-Killiany atlas in name and rough place only.
"""

from functools import cache

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from rtclean.base.arrays import Floats, Indices
from rtclean.forward import template

SIZE = 2562
#: MNI coordinates (mm) in the right hemisphere.
SEEDS = {
    "frontal_pole": [(10, 62, -8)],
    "superior_frontal": [(14, 52, 30), (12, 26, 52), (12, 2, 62)],
    "rostral_middle_frontal": [(36, 40, 22), (30, 52, 6)],
    "caudal_middle_frontal": [(36, 14, 46)],
    "pars_opercularis": [(48, 16, 14)],
    "pars_triangularis": [(46, 32, 4)],
    "pars_orbitalis": [(42, 40, -12)],
    "lateral_orbitofrontal": [(24, 32, -16)],
    "medial_orbitofrontal": [(7, 40, -17)],
    "precentral": [(55, 2, 28), (38, -13, 54), (20, -18, 66)],
    "paracentral": [(8, -28, 57)],
    "postcentral": [(58, -12, 28), (44, -24, 54), (20, -36, 68)],
    "supramarginal": [(54, -34, 34)],
    "superior_parietal": [(26, -56, 56), (20, -74, 42)],
    "inferior_parietal": [(44, -62, 32)],
    "precuneus": [(10, -57, 40)],
    "lateral_occipital": [(38, -82, -2), (20, -94, 6)],
    "cuneus": [(8, -80, 24)],
    "pericalcarine": [(13, -80, 7)],
    "lingual": [(14, -66, -5)],
    "fusiform": [(36, -44, -20)],
    "parahippocampal": [(24, -31, -17)],
    "entorhinal": [(24, -6, -32)],
    "temporal_pole": [(32, 13, -35)],
    "inferior_temporal": [(50, -16, -30), (52, -50, -16)],
    "middle_temporal": [(56, -6, -22), (60, -32, -10), (55, -56, 2)],
    "superior_temporal_sulcus": [(52, -40, 7)],
    "superior_temporal": [(51, 2, -12), (60, -16, 1), (60, -34, 14)],
    "transverse_temporal": [(44, -21, 8)],
    "insula": [(37, -8, 2), (33, 16, 0)],
    "rostral_anterior_cingulate": [(6, 37, 3)],
    "caudal_anterior_cingulate": [(6, 20, 27)],
    "posterior_cingulate": [(6, -18, 38)],
    "isthmus_cingulate": [(8, -45, 19)],
}
NAMES = [f"{name}-{side}" for side in ("lh", "rh") for name in SEEDS]


@cache
def _on_template(side: int) -> tuple[KDTree, Indices]:
    mesh = template.hemispheres(SIZE)[side]
    tree, mirror = KDTree(mesh.points), np.array([1 if side else -1, 1, 1])
    seeds = tree.query(template.from_mni(np.vstack(list(SEEDS.values())) * mirror / 1000))[1]
    owner = np.zeros(SIZE, int)
    owner[seeds] = np.repeat(np.arange(len(SEEDS)), [len(points) for points in SEEDS.values()])
    nearest = dijkstra(mesh.edges, indices=seeds, min_only=True, return_predecessors=True)[2]
    return tree, side * len(SEEDS) + owner[nearest]


def parcels_at(points: Floats, sides: Indices) -> Indices:
    """Positions in `NAMES`, for points in the template's frame on side 0 (left) or 1."""
    found = np.zeros(len(points), np.int64)
    for side in np.unique(sides).tolist():
        tree, parcels = _on_template(side)
        found[sides == side] = parcels[tree.query(points[sides == side])[1]]
    return found
