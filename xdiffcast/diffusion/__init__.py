"""The diffusion forecast: bases, shift operator and Bayesian filter. Plain arrays only."""
