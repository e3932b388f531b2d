import numpy as np
import pytest

from metrology.solvers.blackbody_radiance import temperature_tolerance, true_temperature
from metrology.solvers.planck import Passband, planck, planck_derivative
from metrology.uncertainty import Uncertain


@pytest.mark.parametrize(
    ("wavelength", "kelvin", "radiance"),
    [(10, 300, 9.92403333), (4, 298.15, 0.670213366), (0.55, 2856, 249018.800)],
)
def test_spectral_radiance(wavelength, kelvin, radiance):
    assert planck(wavelength_um=wavelength, temperature_k=kelvin) == pytest.approx(radiance, 2e-9)


def test_the_derivative_is_the_slope():
    wavelength = np.geomspace(0.5, 100, 20)
    below, above = (planck(wavelength_um=wavelength, temperature_k=t) for t in (499.999, 500.001))
    slope = planck_derivative(wavelength_um=wavelength, temperature_k=500)
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-7)


def test_all_wavelengths_give_stefan_boltzmann():
    total = Passband.between(0.5, 1e5).radiance(300)
    assert total == pytest.approx(5.670374419e-8 * 300**4 / np.pi, rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "celsius", "radiance", "tolerance", "true"),
    [
        ((3, 5), 5, 0.796879425, 0.2392, 5.7056),
        ((3, 5), 100, 16.248039, 0.4139, 98.8676),
        ((8, 12), 5, 26.224065, 0.5295, 5.5793),
        ((8, 12), 100, 101.842514, 0.9233, 98.1948),
    ],
)
def test_band_reference_values(limits, celsius, radiance, tolerance, true):
    band, kelvin = Passband.between(*limits), np.array([celsius + 273.15])
    assert band.radiance(kelvin) == pytest.approx(radiance, rel=4e-8)
    allowed = temperature_tolerance(band, temperature_k=kelvin, share=0.01)
    assert allowed == pytest.approx(tolerance, abs=5e-5)
    room = Uncertain.exact(295.65)
    found = true_temperature(band, set_point_k=kelvin, emissivity=0.97, room_temperature_k=room)
    assert found.value - 273.15 == pytest.approx(true, abs=5e-5)


@pytest.mark.parametrize("limits", [(0.4, 0.7), (3, 5), (1, 30)])
def test_temperature_inverts_radiance(limits):
    band, kelvin = Passband.between(*limits), np.geomspace(150, 4000, 50)
    found, slope = band.temperature(band.radiance(kelvin))
    assert found == pytest.approx(kelvin, abs=1e-5)
    assert slope * band.derivative(kelvin) == pytest.approx(1, rel=1e-5)
    assert np.isnan(band.temperature([0, -1, np.nan, 1e30])[0]).all()
