"""The transforms of a few waves, against numpy's FFT and a dense matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xdiffcast.transforms import fourier
from xdiffcast.transforms.basis import Basis

SHAPES, COUNTS = st.sampled_from([(8,), (9,), (40,), (4, 6), (5, 32), (12, 33)]), st.integers(1, 30)


@given(SHAPES, COUNTS)
def test_chosen_waves_are_those_of_the_whole_transform(shape, count):
    table, values = fourier.waves(shape), np.random.default_rng(count).standard_normal((3, np.prod(shape)))
    chosen = np.arange(len(table.real))[:count]
    whole = np.fft.rfftn(values.reshape(3, *shape), axes=range(1, len(shape) + 1), norm="forward").reshape(3, -1)
    np.testing.assert_allclose(
        found := fourier.forward(values, shape, chosen), whole[:, table.position[chosen]], atol=1e-12
    )
    points = np.indices(shape).reshape(len(shape), -1) / np.array(shape)[:, None]
    waves = np.exp(2j * np.pi * table.numbers[chosen, ::-1] @ points) * (2 - table.real[chosen, None])
    np.testing.assert_allclose(fourier.backward(found, chosen, shape), (found @ waves).real, atol=1e-12)


@given(SHAPES, COUNTS)
def test_the_variance_on_the_grid_is_that_of_the_squared_matrix(shape, count):
    rng, wave = np.random.default_rng(count), np.arange(len(fourier.waves(shape).real))[:count].repeat(2)
    patterns = rng.standard_normal((len(wave), 2)) + 1j * rng.standard_normal((len(wave), 2))
    patterns.imag[fourier.waves(shape).real[wave]] = 0
    basis = Basis(shape, np.array([True, False, True]), np.full(2, 0.5), wave, np.arange(len(wave)) % 2, patterns, 2)
    matrix, basis._matrix = basis._matrix, None  # as on a large grid
    variances = rng.random((3, len(matrix)))
    np.testing.assert_allclose(basis.field_variance(variances), variances @ matrix**2, atol=1e-9)
