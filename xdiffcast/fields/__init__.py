"""From xarray objects to arrays of mode coefficients, and back."""
