"""Shared fixtures. LSL is confined to loopback, under a session of this run's own."""

import gc
import os
import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import pytest
from hypothesis import settings

import rtclean
from rtclean.calibration.request import Request
from rtclean.cleaning.warming import warm_up
from rtclean.simulate import eeg_info, meg_info, simulate

TESTS = str(Path(__file__).parent)
ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
#: The files whose tests mostly wait for a stream, and those that compute; the longest ones first.
WAITING = "test_manual", "cli/test_commands", "live/test_engine", "live/sinks/", "live/test_meg"
WAITING += "live/test_adapting", "live/test_recipes", "live/sources/", "live/"
COMPUTING = "cleaning/test_dist", "cli/test_ba", "io/test_shared", "report/", "base/", "training/"
COMPUTING += "calibration/", "estimator/", "learning/", "evaluation/", "sobi/", "cleaning/", "cli/"
COMPUTING += "model/", "cortex/", ""

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("fuzz", deadline=None, max_examples=200, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_configure(config):
    gc.disable()  # until all is imported
    from rtclean.live.lsl import loopback_config  # liblsl reads its configuration on first use

    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    path = Path(folder.name) / "lsl_api.cfg"
    path.write_text(loopback_config())
    os.environ["LSLAPICFG"] = str(path)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers and the commands that they start
    os.environ["MPLBACKEND"] = "agg"  # under Wine, a window's helper keeps a command's pipes open
    os.environ["MNE_USE_NUMBA"] = "false"  # compiling its kernels takes longer than they save here
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [TESTS, os.environ.get("PYTHONPATH")]))
    mne.set_log_level("WARNING")
    if not hasattr(config, "workerinput"):  # once, for all workers
        os.environ["XDG_CACHE_HOME"] = folder.name
        with ThreadPoolExecutor(1) as pool:
            head = pool.submit(simulate, 2)
            warm_up(["muscle"])
            head.result()


def pytest_collection_modifyitems(items):
    """Every third file is one that waits, so no core idles; and only short ones are left last."""
    starts, places = (*WAITING, *COMPUTING), {}

    def rank(path):
        name = path.relative_to(TESTS).as_posix() if path.is_relative_to(TESTS) else ""
        return next(k for k, start in enumerate(starts) if name.startswith(start))

    paths = sorted(dict.fromkeys(item.path for item in items), key=rank)
    for waits in (True, False):
        group = [path for path in paths if (rank(path) < len(WAITING)) == waits]
        places |= {path: (2 * k if waits else k, waits) for k, path in enumerate(group)}
    items.sort(key=lambda item: places[item.path])


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects, which each full collection would walk for half a second
    gc.enable()


@pytest.fixture(scope="session")
def recordings():
    if not (folder := os.environ.get("RTCLEAN_RECORDINGS")):
        pytest.skip("RTCLEAN_RECORDINGS is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def session():
    """19 electrodes, two EOG leads and an ECG lead at 250 Hz."""
    info = eeg_info()
    return simulate(100, mne.pick_info(info, [info.ch_names.index(n) for n in ELECTRODES.split()]))


@pytest.fixture(scope="session")
def first(session):
    return session.part(0, 60)


@pytest.fixture(scope="session")
def later(session):
    return session.part(60, 100)


@pytest.fixture(scope="session")
def model(first):
    return rtclean.calibrate(first.raw, n_dipoles=324)


@pytest.fixture(scope="session")
def linear(first):
    return rtclean.calibrate(first.raw, method="linear", n_dipoles=324)


@pytest.fixture(scope="session")
def meg_session():
    """Every third sensor site of a Neuromag helmet: magnetometers and gradiometers."""
    info = meg_info(200.0)
    order = sorted(range(306), key=info.ch_names.__getitem__)
    return simulate(80, mne.pick_info(info, sorted(i for n, i in enumerate(order) if n % 9 < 3)))


@pytest.fixture(scope="session")
def files(tmp_path_factory, first, later, model):
    folder = tmp_path_factory.mktemp("files")
    first.raw.save(folder / "first_raw.fif")
    later.raw.save(folder / "later_raw.fif")
    model.save(folder / "model.rtclean")
    return folder


@pytest.fixture
def name():
    """A stream name that no other test uses."""
    return f"test-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def coarse_cortex(monkeypatch):
    """A model that is learnt with no calibration gets the smallest mesh, which is soon fitted."""
    monkeypatch.setattr(Request, "n_dipoles", 324)
