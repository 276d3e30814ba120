"""A boundary-element head whose sources may lie in the scalp as well as in the brain.

MNE's solver takes sources inside the inner skull only, which leaves out the eyes. This one uses
linear collocation (de Munck 1992) and, for sources in the brain, the isolated-skull correction
(Hämäläinen and Sarvas 1989).
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from rtclean.arrays import Floats
from rtclean.forward.dipoles import inverse_cubed_distance, potential
from rtclean.forward.mesh import Mesh

SOFT_TISSUE = 0.33  # S/m, brain and scalp
SKULL = SOFT_TISSUE / 25
NEAR = 2.5  # in triangle sizes; beyond it a sum over corners replaces the exact integral


class Conductor:
    """Three nested closed surfaces. Their points, scalp first, are the nodes."""

    def __init__(self, scalp: Mesh, outer_skull: Mesh, inner_skull: Mesh) -> None:
        surfaces = scalp, outer_skull, inner_skull
        sizes = [len(surface.points) for surface in surfaces]
        inside = np.repeat([SOFT_TISSUE, SKULL, SOFT_TISSUE], sizes)
        outside = np.repeat([0, SOFT_TISSUE, SKULL], sizes)
        self.scalp = scalp
        self.nodes = np.vstack([surface.points for surface in surfaces])
        self._inner = slice(-sizes[2], None)
        areas = np.vstack([surface.point_areas for surface in surfaces])
        #: The dipole (n_nodes, 3) that stands for the volume currents per volt at each node.
        self.secondary_moments: Floats = (outside - inside)[:, None] * areas

        # A surface fills all the view from within, half from a point on it, none from outside.
        depth = np.repeat([0, 1, 2], sizes)
        view = np.hstack(
            [
                _view(surface, self.nodes, (np.sign(depth - level) + 1) / 2)
                for level, surface in enumerate(surfaces)
            ]
        )
        isolated = np.eye(sizes[2]) / 2 - view[self._inner, self._inner]
        view *= outside - inside
        view[np.diag_indices_from(view)] += (inside + outside) / 2
        # A constant potential solves both systems; the added rank-one term rules it out.
        self._system = linalg.lu_factor(view + SOFT_TISSUE / len(view), overwrite_a=True)
        self._isolated = linalg.lu_factor(isolated + 1 / len(isolated))

    def transfer(self, readout: Floats) -> Floats:
        """Solve once per sensor, given its weights (n_sensors, n_nodes) on the potentials."""
        result: Floats = linalg.lu_solve(self._system, readout.T, trans=1, check_finite=False).T
        return result

    def electrodes(self, positions: Floats) -> Floats:
        """Readout of the scalp's potential where it is nearest each position."""
        readout = np.zeros((len(positions), len(self.nodes)))
        readout[:, : len(self.scalp.points)] = self.scalp.interpolation(positions).toarray()
        return readout

    def from_scalp(self, transfer: Floats, positions: Floats, moments: Floats) -> Floats:
        """Lead field (n_sensors, n_dipoles) of dipoles between the skull and the skin."""
        return transfer @ potential(self.nodes, positions, moments, 1.0)

    def from_brain(self, transfer: Floats, positions: Floats, moments: Floats) -> Floats:
        """Lead field (n_sensors, n_dipoles) on the scalp of dipoles inside the skull."""
        # With U the potential in an isolated brain, the rest of the field obeys the full system
        # with the source (skull/brain) v everywhere, less skull * U on the inner skull.
        isolated = linalg.lu_solve(self._isolated, transfer[:, self._inner].T, trans=1).T
        corrected = transfer.copy()
        corrected[:, self._inner] -= isolated
        corrected *= SKULL / SOFT_TISSUE
        return self.from_scalp(corrected, positions, moments)


def _view(surface: Mesh, points: Floats, total: Floats) -> Floats:
    """Solid angle over 4 pi under which each point sees each of the surface's hat functions."""
    areas = surface.point_areas
    view = np.sum(surface.points * areas, axis=1) - points @ areas.T
    view *= inverse_cubed_distance(points, surface.points)

    corners = surface.points[surface.triangles]
    sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    near = KDTree(points).query_ball_point(corners.mean(axis=1), NEAR * sizes)
    rows = np.concatenate(near).astype(int)
    triangles = np.repeat(np.arange(len(corners)), [len(found) for found in near])
    offsets = corners[triangles] - points[rows, None]
    lengths = np.linalg.norm(offsets, axis=2)
    apart = lengths.min(axis=1) > 0  # a triangle is edge-on to its own corners
    rows, triangles, offsets, lengths = (x[apart] for x in (rows, triangles, offsets, lengths))
    summed = np.einsum("pcx,px->pc", offsets, surface.triangle_areas[triangles]) / 3 / lengths**3
    places = rows[:, None], surface.triangles[triangles]
    np.add.at(view, places, _hat_solid_angles(offsets, lengths) - summed)

    view /= 4 * np.pi
    nearest = KDTree(surface.points).query(points)[1]
    view[np.arange(len(points)), nearest] += total - view.sum(axis=1)
    result: Floats = view
    return result


def _hat_solid_angles(corners: Floats, lengths: Floats) -> Floats:
    """Exact share (n, 3) of each corner in a triangle's solid angle at the origin."""
    following, last = np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)
    crossed = np.cross(following, last)
    normal = crossed.sum(axis=1)
    volume = np.sum(corners[:, 0] * crossed[:, 0], axis=1)
    spread = lengths.prod(axis=1) + np.sum(np.sum(following * last, axis=2) * lengths, axis=1)
    solid_angle = 2 * np.arctan2(volume, spread)

    edges = following - corners
    edge_lengths = np.linalg.norm(edges, axis=2)
    both_ends = lengths + np.roll(lengths, -1, axis=1)
    line = np.log((both_ends + edge_lengths) / (both_ends - edge_lengths)) / edge_lengths
    circuit = np.einsum("pc,pcx->px", line, edges)
    shares = np.einsum("pcx,px->pc", crossed, normal) * solid_angle[:, None]
    shares += volume[:, None] * np.einsum("pcx,px->pc", last - following, circuit)
    result: Floats = shares / np.sum(normal**2, axis=1, keepdims=True)
    return result
