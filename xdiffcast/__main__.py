"""``python -m xdiffcast``, which is the ``xdiffcast`` command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
