import pytest

from torchdenoise.quantities import Scale, quantity, with_error


@pytest.mark.parametrize(
    ("value", "error", "unit", "written"),
    [
        (508.7e-6, 1.9e-6, "V", "509 ± 2 µV"),
        (0.5087, 0.0019, "mV", "509 ± 2 µV"),
        (2614.5, 1.2, "keV", "2.6145 ± 0.0012 MeV"),
        (-3.2e-9, 0.4e-9, "A", "-3.2 ± 0.4 nA"),
        (0.0031, 0.0002, "g", "0.0031 ± 0.0002 g"),
        (12.5, None, "counts", "12.5 counts"),
    ],
)
def test_a_figure_reads_as_in_a_paper(value, error, unit, written):
    assert quantity(value, error, unit) == written


def test_an_error_is_never_shown_as_nothing():
    assert with_error(1.00000004, 3e-8) == "1.00000 ± 0.00010"
    assert with_error(-0.01, 40) == "0 ± 40"
    assert with_error(None) == "–"


def test_a_unit_without_prefixes_gets_its_power_of_ten_in_the_heading():
    scale = Scale.for_values([3e-7, 5e-7], "Φ0")
    assert (scale.heading("RMS"), scale.cell(3e-7, 2e-8)) == ("RMS [10⁻⁹ Φ0]", "300 ± 20")
