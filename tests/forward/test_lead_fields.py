import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtclean import RtcleanError
from rtclean.forward import dipoles, template
from rtclean.forward.bem import SKULL, SOFT_TISSUE, Conductor
from rtclean.forward.coils import read_coils
from rtclean.forward.head import Head
from rtclean.forward.mesh import Mesh, triangulate_sphere, unit
from rtclean.forward.placement import place_template
from rtclean.simulate import eeg_info, meg_info

RADII = 0.092, 0.085, 0.080


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def centred(field):
    return field - field.mean(axis=0)


def by_mne(info, positions, sphere):
    sources = mne.setup_volume_source_space(pos={"rr": positions, "nn": unit(positions)})
    return mne.make_forward_solution(info, None, sources, sphere)["sol"]["data"]


@pytest.fixture(scope="module")
def globe():
    height = 1 - (2 * np.arange(642) + 1) / 642
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(642))
    directions = np.column_stack([around.real, around.imag, height])
    return Mesh(directions, triangulate_sphere(directions))


@pytest.fixture(scope="module")
def shells(globe):
    return Conductor(*(Mesh(radius * globe.points, globe.triangles) for radius in RADII))


def test_closed_forms_term_by_term():
    points, normals, positions, moments = np.random.default_rng(0).normal(size=(4, 5, 3))
    offsets = points[:, None] - positions
    falloff = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    volts = np.sum(moments * falloff, axis=2) / (4 * np.pi * 0.3)
    teslas = 1e-7 * np.sum(np.cross(moments, falloff) * normals[:, None], axis=2)
    np.testing.assert_allclose(dipoles.potential(points, positions, moments, 0.3), volts)
    np.testing.assert_allclose(dipoles.biot_savart(points, normals, positions, moments), teslas)


def test_cortical_eeg_equals_the_three_sphere_series(globe, shells):
    electrodes = RADII[0] * globe.points[::10]
    info = mne.create_info(len(electrodes), 100, "eeg")
    places = dict(zip(info.ch_names, electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    positions = np.outer([0.02, 0.05, 0.065], unit(np.array([0.2, 0.3, 1.0])))
    layers = {
        "relative_radii": np.flip(RADII) / RADII[0],
        "sigmas": (SOFT_TISSUE, SKULL, SOFT_TISSUE),
    }
    truth = by_mne(info, positions, mne.make_sphere_model((0, 0, 0), RADII[0], **layers))
    found = shells.from_brain(
        shells.transfer(shells.electrodes(electrodes)), *dipoles.along_axes(positions)
    )
    assert error(centred(found), centred(truth)) < 0.07


def test_volume_currents_of_a_dipole_in_the_scalp_give_sarvas(globe):
    """The field outside spherical layers is the same whichever layer the dipole is in."""
    thick = Conductor(
        *(Mesh(radius * globe.points, globe.triangles) for radius in (0.09, 0.05, 0.04))
    )
    points = 0.12 * globe.points[::7]
    sensors = points, unit(np.random.default_rng(0).normal(size=points.shape))
    source = dipoles.along_axes(np.array([[0.01, 0.069, 0.005]]))
    transfer = thick.transfer(dipoles.biot_savart(*sensors, thick.nodes, thick.secondary_moments))
    primary, truth = dipoles.biot_savart(*sensors, *source), dipoles.sarvas(*sensors, *source)
    assert error(primary + thick.from_scalp(transfer, *source), truth) < 0.04
    assert error(primary, truth) > 0.4


def assert_meg_equals_mne(info):
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    positions = np.array([[0.03, 0.02, 0.05], [-0.04, -0.02, 0.03]])
    truth = by_mne(info, positions, mne.make_sphere_model((0, 0, 0), None))
    found = read_coils(info, picks).read(dipoles.sarvas, *dipoles.along_axes(positions))
    np.testing.assert_allclose(found, truth, atol=1e-5 * np.abs(truth).max())


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_coils_equal_mne(system):
    assert_meg_equals_mne(meg_info(system=system))


def test_compensated_coils_equal_mne(recordings):
    raw = mne.io.read_raw(recordings / "meg-layouts/testdata_ctf_short_discontinuous.ds_raw.fif")
    assert_meg_equals_mne(raw.pick(["meg", "ref_meg"]).apply_gradient_compensation(3).info)


def moved_cap(rotation, scale, shift, rename=False):
    info = eeg_info()
    found = info.get_montage().get_positions()

    def move(point):
        return scale * rotation @ point + shift

    places = {f"E{i}" if rename else n: move(p) for i, (n, p) in enumerate(found["ch_pos"].items())}
    marks = {name: move(found[name]) for name in ("nasion", "lpa", "rpa")}
    moved = mne.create_info(list(places), 250, "eeg")
    return moved.set_montage(mne.channels.make_dig_montage(places, coord_frame="head", **marks))


@pytest.mark.parametrize(("rename", "tolerance"), [(False, 0.001), (True, 0.005)])
def test_the_template_follows_digitised_points(rename, tolerance):
    rotation, shift = (
        Rotation.from_euler("x", 6, degrees=True).as_matrix(),
        np.array([0, 0.01, 0.005]),
    )
    placement = place_template(moved_cap(rotation, 0.85, shift, rename))
    truth = 0.85 * template.EYES @ rotation.T + shift
    np.testing.assert_allclose(placement.to_head(template.EYES), truth, atol=tolerance)


def test_potentials_grow_as_the_head_shrinks():
    position, moment = np.array([[0.02, 0.0, 0.08]]), np.eye(3)[:1]
    small, usual = (
        Head(moved_cap(np.eye(3), scale, 0), np.arange(64)).cortical(scale * position, moment)
        for scale in (0.8, 1.0)
    )
    assert error(small, usual / 0.8**2) < 1e-3


def test_positions_in_another_unit_are_refused():
    with pytest.raises(RtcleanError, match="in metres"):
        place_template(moved_cap(np.eye(3), 0.3, 0))


def test_smoothing_is_gaussian_along_the_surface(globe):
    patch = globe.smoothing(np.arange(642), 0.3).toarray()[:, 300]
    arcs = np.arccos(np.clip(globe.points @ globe.points[300], -1, 1))
    truth = np.exp(-0.5 * (arcs / 0.3) ** 2)
    assert patch.sum() == pytest.approx(1)
    assert error(patch / patch.max(), truth) < 0.2  # paths along edges are a little long


def test_smoothing_does_not_cross_a_sulcus():
    mesh = template.hemispheres(2562)[0]
    kernel = mesh.smoothing(np.arange(2562), 0.003).toarray()
    close = np.linalg.norm(mesh.points[:, None] - mesh.points, axis=2) < 0.006
    assert (kernel[close] == 0).sum() > 100
