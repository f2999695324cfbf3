"""The ``xdiffcast`` command."""
