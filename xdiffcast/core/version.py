"""The package's version, which model files record."""

VERSION = "0.4.0"
