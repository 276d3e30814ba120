"""Caps and helmets, with the fields that cortex, eyes and heart give on them."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise

import mne
import numpy as np

from offline.training.waves import Rng, between
from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.base.channels import MONTAGE, USUAL_SIZES, canonical
from rtclean.calibration.geometry import physics_of
from rtclean.estimator.prior import Physics, Prior, physical_prior
from rtclean.forward import template
from rtclean.forward.head import Head
from rtclean.forward.organs import Organs
from rtclean.simulate import meg_info

TEN_TWENTY = "fp1 fp2 f7 f3 fz f4 f8 t7 c3 cz c4 t8 p7 p3 pz p4 p8 o1 o2"
CAPS = [
    TEN_TWENTY,
    TEN_TWENTY + " af3 af4 fc5 fc1 fc2 fc6 cp5 cp1 cp2 cp6 po3 po4 oz",
    "fz fc3 fc1 fcz fc2 fc4 c5 c3 c1 cz c2 c4 c6 cp3 cp1 cpz cp2 cp4 p1 pz p2 poz",
    "fp1 fp2 f7 f3 f4 f8 t7 c3 c4 t8 p7 p3 p4 p8 o1 o2",
    "af3 af4 f7 f3 f4 f8 fc5 fc6 t7 t8 p7 p8 o1 o2",
    "fp1 fp2 c3 c4 p7 p8 o1 o2",
    "f3 fz f4 c3 cz c4 p3 p4",
    "fz c3 cz c4 pz po7 oz po8",
    "f3 f4 c3 c4 o1 o2",
    "af3 af4 t7 t8 pz",
    "af7 fp1 fp2 af8",
    "tp9 af7 af8 tp10",
    "fp1 fpz fp2",
    "fz cz pz",
]
CHAINS = "fp1 f7 t7 p7 o1", "fp1 f3 c3 p3 o1", "fz cz pz", "fp2 f4 c4 p4 o2", "fp2 f8 t8 p8 o2"


@dataclass(frozen=True, eq=False)
class Bench:
    """Every 10-05 electrode, then a Neuromag helmet, then a CTF one; in units of usual sizes."""

    names: list[str]  # of the electrodes
    is_eeg: Mask
    is_mag: Mask
    helmets: list[Indices]
    places: Floats  # (n, 3)
    physics: Physics
    sites: Floats  # (n_sites, 3) in the cortex
    sphere: Floats  # as `physics.cortex`, with the EEG from another head: MNE's spheres

    def rows(self, names: list[str]) -> Indices:
        return np.array([self.names.index(name) for name in names])


@cache
def bench() -> Bench:
    """It takes a few seconds."""
    names = mne.channels.make_standard_montage(MONTAGE).ch_names
    names = list({canonical(n): n for n in names if canonical(n) in template.landmarks()}.values())
    cap = mne.create_info(names, 128, "eeg").set_montage(MONTAGE)
    infos, parts, places = [cap, meg_info(), meg_info(system="ctf275")], [], []
    for info in infos:
        head = Head(info, np.arange(info["nchan"]))
        parts.append(physics_of(head, Organs(head, None, None)))
        move = np.eye(4) if info is cap else info["dev_head_t"]
        places.append(mne.transforms.apply_trans(move, [ch["loc"][:3] for ch in info["chs"]]))
    kinds = np.concatenate([info.get_channel_types() for info in infos])
    scale = np.array([USUAL_SIZES[kind] for kind in kinds])

    def stacked(fields: list[Floats]) -> Floats:
        count = min(field.shape[1] for field in fields)  # the heads differ in a few eye dipoles
        return (np.concatenate([field[:, :count] for field in fields]).T / scale).T

    physics = Physics(
        *(
            tuple(stacked([getattr(part, name)[k] for part in parts]) for k in range(2))
            for name in ("rigid", "scattered")
        ),
        *(stacked([getattr(p, name) for p in parts]) for name in ("cortex", "frontal", "heart")),
        floats=kinds == "eeg",
    )
    sites = np.vstack([mesh.points for mesh in template.hemispheres(template.CORTEX_SIZES[0])])
    offsets = sites - template.HEAD_CENTRE
    radii = np.linalg.norm(offsets, axis=1, keepdims=True)
    inside = {"rr": template.HEAD_CENTRE + offsets * np.minimum(1, 0.074 / radii), "nn": offsets}
    free = mne.make_forward_solution(
        cap,
        None,
        mne.setup_volume_source_space(pos=inside),
        mne.make_sphere_model(template.HEAD_CENTRE, 0.095),
    )["sol"]["data"].reshape(len(names), -1, 3)
    ends = np.cumsum([info["nchan"] for info in infos])
    helmets = [np.arange(*ends[k : k + 2]) for k in range(2)]
    sphere = stacked([free, *(part.cortex for part in parts[1:])])
    described = [*map(canonical, names)], kinds == "eeg", kinds == "mag", helmets, np.vstack(places)
    return Bench(*described, physics, sites, sphere)


@dataclass(frozen=True)
class Setup:
    """Some of the bench's sensors. With `pairs`, the channels are differences of two of them."""

    rows: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...] = ()

    @property
    def is_eeg(self) -> Mask:
        return np.ones(len(self.pairs), bool) if self.pairs else bench().is_eeg[list(self.rows)]

    def wired(self, values: Floats) -> Floats:
        """The channels, from the `rows`' values."""
        return np.subtract(*values[np.transpose(self.pairs)]) if self.pairs else values


@lru_cache(256)
def prior_of(setup: Setup) -> Prior:
    """As the product has it, but with no cortex's share: the network never sees the F-step."""
    whole, is_eeg = bench().physics, setup.is_eeg

    def own(fields: Floats) -> Floats:
        return setup.wired(fields[list(setup.rows)])

    eyes = [tuple(map(own, pair)) for pair in (whole.rigid, whole.scattered)]
    others = map(own, (whole.cortex, whole.frontal, whole.heart))
    physics, count = Physics(*eyes, *others, is_eeg & (not setup.pairs)), len(is_eeg)
    prior = physical_prior(physics, is_eeg, np.ones(count), np.zeros((count, 0)))
    return replace(prior, cortex_share=0.0)


def cap_among(rng: Rng, names: list[str]) -> Setup:
    """All of these electrodes, a common cap, a bipolar montage, or any few."""
    caps, kind = [cap.split() for cap in CAPS if {*cap.split()} <= {*names}], rng.uniform()
    if kind < 0.08 and TEN_TWENTY.split() in caps:
        order = TEN_TWENTY.split()
        chains = [[*map(order.index, chain.split())] for chain in CHAINS]
        pairs = tuple(pair for chain in chains for pair in pairwise(chain))
        return Setup(tuple(bench().rows(order)), pairs)
    if kind < 0.28 and len(names) > 4:  # the nearest to one of them, give or take
        places = bench().places[bench().rows(names)]
        distances = np.linalg.norm(places - rng.choice(places), axis=1)
        distances += rng.normal(0, rng.choice([0.01, 0.03, 0.3]), len(names))
        names = [names[i] for i in np.argsort(distances)[: round(between(rng, 3, 22))]]
    elif caps and kind < (0.75 if len(names) > 32 else 0.5):
        names = caps[rng.integers(len(caps))]
    return Setup(tuple(bench().rows(names)))


def any_setup(rng: Rng) -> Setup:
    """For a background that is simulated: a cap, a dense net, or a helmet with or without EEG."""
    whole, kind = bench(), rng.uniform()
    if kind < 0.55:
        return cap_among(rng, sorted({*" ".join(CAPS).split()}))
    if kind < 0.65:
        return Setup(tuple(range(0, len(whole.names), rng.choice([2, 3, 5], p=[0.1, 0.3, 0.6]))))
    neuromag, ctf = whole.helmets
    is_mag = whole.is_mag[neuromag]
    helmets = neuromag, neuromag[~is_mag], neuromag[is_mag], neuromag[::4], ctf[::2], ctf[::7]
    rows = helmets[rng.choice(6, p=[0.04, 0.12, 0.2, 0.34, 0.1, 0.2])]
    cap = whole.rows(TEN_TWENTY.split() * (len(rows) < 100 and rng.uniform() < 0.3))
    return Setup((*cap.astype(int), *rows))
