import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import RtcleanError
from rtclean.base.channels import locate
from rtclean.io.description import Channel, Description
from rtclean.io.units import si_factor, unit_name

text = st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=10)


@pytest.mark.parametrize(
    ("unit", "kind", "factor"),
    [
        *((unit, "eeg", 1e-6) for unit in ("microvolts", "uV", "µV", "μV", "-6", "Microvolt")),
        *((unit, "eog", 1.0) for unit in ("V", "volts", "0")),
        ("mV", "ecg", 1e-3),
        ("0.0223 uV", "eeg", 2.23e-8),
        ("fT", "mag", 1e-15),
        ("Tesla", "mag", 1.0),
        ("fT/cm", "grad", 1e-13),
        *((unit, "eeg", None) for unit in ("", "none", "counts", "fT", "0uV")),
        ("fT", "grad", None),
    ],
)
def test_units(unit, kind, factor):
    assert si_factor(unit, kind) == (factor and pytest.approx(factor, rel=1e-12, abs=0))


@given(
    st.floats(1e-16, 1) | st.sampled_from([1e-3, 1e-6, 1e-15]),
    st.sampled_from(["eeg", "mag", "grad"]),
)
def test_a_written_unit_reads_back(factor, kind):
    assert si_factor(unit_name(factor, kind), kind) == pytest.approx(factor, rel=1e-11, abs=0)


@given(text, st.lists(st.builds(Channel, text, text, text), max_size=4))
def test_any_text_survives_a_description(name, channels):
    read = Description.from_xml(Description(name, "EEG", 1.0, "float32", tuple(channels)).to_xml())
    assert (read.name, read.channels) == (name, tuple(channels))


def test_spellings_match_and_ambiguity_is_refused():
    available = ["Fc5.", "EEG Fp1-Ref", "T3", "MEG0113", "EEG 001", "Oz.."]
    assert locate(["FC5", "fp1", "T7", "MEG 0113", "EEG001", "Oz", "Cz"], available) == [
        *range(6),
        None,
    ]
    assert locate(["Cz"], ["CZ", "Cz"]) == [1]
    with pytest.raises(RtcleanError, match="any of"):
        locate(["Cz"], ["CZ", "cz."])
