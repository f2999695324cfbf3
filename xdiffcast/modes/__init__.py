"""Forecasters of the modes. Together they are the first expert, and the source of the variance and the paths."""
