"""Triangulated surfaces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull, KDTree

from rtclean.base.arrays import Floats, Indices
from rtclean.base.parallel import in_blocks


def unit(vectors: Floats) -> Floats:
    """Scale the vectors on the last axis to length one."""
    result: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return result


def triangulate_sphere(directions: Floats) -> Indices:
    """Outward-facing triangles between points on a sphere about the origin."""
    triangles: Indices = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return triangles


@dataclass(frozen=True, eq=False)
class Mesh:
    """`points` (n_points, 3) joined by `triangles` (n_triangles, 3) that face outward."""

    points: Floats
    triangles: Indices

    @cached_property
    def triangle_areas(self) -> Floats:
        """Each triangle's normal, as long as its area: (n_triangles, 3)."""
        a, b, c = self.points[self.triangles.T]
        return np.cross(b - a, c - a) / 2

    @cached_property
    def point_areas(self) -> Floats:
        """A third of the vector area of the triangles around each point: (n_points, 3)."""
        areas = np.zeros_like(self.points)
        np.add.at(areas, self.triangles, self.triangle_areas[:, None] / 3)
        return areas

    @property
    def normals(self) -> Floats:
        """Outward unit normals at the points."""
        return unit(self.point_areas)

    @cached_property
    def edges(self) -> sparse.csr_array:
        """The distance (n_points, n_points) between neighbours."""
        ends = np.vstack([self.triangles[:, pair] for pair in ([0, 1], [1, 2], [2, 0])])
        lengths = np.linalg.norm(self.points[ends[:, 0]] - self.points[ends[:, 1]], axis=1)
        graph = sparse.csr_array((lengths, ends.T.astype(np.int32)), shape=(len(self.points),) * 2)
        return graph.maximum(graph.T)

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.points[self.triangles].mean(axis=1))

    @cached_property
    def _to_plane(self) -> Floats:
        """(n_triangles, 3, 2): from an offset to its coordinates along the first corner's edges."""
        corners = self.points[self.triangles]
        return np.linalg.pinv(corners[:, 1:] - corners[:, :1])

    def interpolation(self, targets: Floats) -> sparse.csr_array:
        """Weights (n_targets, n_points) that read the surface where it is nearest each target."""
        corners = self.points[self.triangles]
        near = self._centres.query(targets, k=8)[1]
        offsets = targets[:, None] - corners[near, 0]
        planar = np.einsum("tkxe,tkx->tke", self._to_plane[near], offsets)
        weights = np.dstack([1 - planar.sum(axis=2), planar]).clip(0)
        weights /= weights.sum(axis=2, keepdims=True)
        feet = np.einsum("tkc,tkcx->tkx", weights, corners[near])
        rows = np.arange(len(targets))
        best = np.linalg.norm(feet - targets[:, None], axis=2).argmin(axis=1)
        places = np.repeat(rows, 3), self.triangles[near[rows, best]].ravel()
        return sparse.csr_array(
            (weights[rows, best].ravel(), places), shape=(len(targets), len(self.points))
        )

    def nearest(self, targets: Floats) -> Floats:
        """The place on the surface nearest each target."""
        return np.asarray(self.interpolation(targets) @ self.points)

    def smoothing(self, picks: Indices, deviation: float) -> sparse.csr_array:
        """Gaussian kernel in distance along the surface, between the picked points.

        Column j is the patch around `picks[j]`, and sums to one.
        """

        def patches(block: slice) -> tuple[Floats, Indices, Indices]:
            distance = dijkstra(self.edges, indices=picks[block], limit=3 * deviation)[:, picks]
            centres, others = np.nonzero(distance < np.inf)
            values = np.exp(-0.5 * (distance[centres, others] / deviation) ** 2)
            return values, others, block.start + centres

        entries = in_blocks(patches, len(picks), len(self.points) // 4)
        values, others, centres = map(np.concatenate, zip(*entries, strict=True))
        values /= np.bincount(centres, values)[centres]
        return sparse.csr_array((values, (others, centres)), shape=(len(picks),) * 2)
