"""Where the cortical dipoles are."""

from dataclasses import dataclass

import numpy as np

from rtclean.base.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the cortical dipoles are: source space after source space, in the head frame."""

    kind: str  # "surface", "volume", or "vector" with three dipoles a site
    subject: str
    vertices: Indices  # (n_sites,) vertex numbers
    sizes: Indices  # sites in each source space: left and right, for a surface
    points: Floats  # (n_sites, 3)
    normals: Floats  # (n_sites, 3)
    triangles: Indices  # (n_triangles, 3) positions among the sites; none in a volume
    parcels: Indices  # (n_sites,) positions in `parcel_names`
    parcel_names: list[str]

    @property
    def spaces(self) -> Indices:
        """Each site's source space."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def vertex_lists(self) -> list[Indices]:
        """The vertices as MNE's source estimates have them."""
        return np.split(self.vertices.copy(), np.cumsum(self.sizes)[:-1])

    @property
    def n_axes(self) -> int:
        """Dipoles at each site."""
        return {"surface": 1, "volume": 1, "vector": 3}[self.kind]
