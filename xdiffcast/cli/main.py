"""The command's arguments, and its one-line errors."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from ..core.target import HOWS
from ..core.version import VERSION

_DESCRIPTION = """Fit a model to a record, test it on the past, and write model.nc, forecast.nc and report.html.
Run again on a longer record, it reuses the model and the backtest, unless any value that they were fitted on has
changed."""
_OF_VERIFY = "Score each outlook in DIR/issued as it was first issued, and write verification.nc and verification.html."
_MANY: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
_INPUT = "a file, FILE::VARIABLE, or a variable of the record; may be repeated"
# Errors name the keywords of Python calls, for which these are the options.
_KEYWORDS = re.compile(r"\b(season|leads|window|how|regions|normal|predictors|forcing|guidance|time|limits|variables)=")
_CURES = {
    r"`ds = ds\.resample\(\w+='([^']+)'\)\.mean\(\)`": r"`--step \1`",
    r"`ds = ds\.isel\((\w+)=0\)`": r"`--select \1=0`",
}
_IN_PYTHON = " That is Python, for `ds = xarray.load_dataset(FILE)`; then save it with `ds.to_netcdf(FILE)`."


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-(inf|\.?\d)")  # or -inf and -1e3 would be taken for options

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xdiffcast: error: {message}. See `{self.prog} --help`.\n")


def _steps(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xdiffcast", description="Forecasts with honest uncertainty, from a record.")
    parser.add_argument("--version", action="version", version=f"xdiffcast {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("outlook", help="from a record to a report", description=_DESCRIPTION)
    add = command.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="netCDF, Zarr, GRIB or a CSV table, in any number of parts; or example:sst",
    )
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--refit", action="store_true", help="fit the model and the backtest again")
    add("--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster to work on, as in tcp://HOST:8786")
    add("--title", help="of the report")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add = command.add_argument_group("what is forecast").add_argument
    add("--variable", "--variables", dest="variables", metavar="NAME", help="by default, all", **_MANY)
    add("--season", help="the next such season, as in DJF, Jun-Sep or March")
    add(
        "--leads",
        nargs="+",
        type=_steps,
        metavar="N",
        help="steps 1 to N, or the steps listed; or durations, as in 14D",
    )
    add("--window", type=_steps, help="steps to combine; with no --leads or --season, 3 months or 7 days")
    add("--how", choices=list(HOWS), default="mean", help="how steps are combined; the sum of a rate is a total")
    add("--regions", metavar="FILE", help="labels or masks on the grid, or a CSV table of stations and their regions")
    add("--anomaly", action="store_true", help="subtract the normal")
    add("--normal", nargs=2, type=int, metavar="YEAR", help="the first and the last year of the normal")
    add = command.add_argument_group("what else is known").add_argument
    add("--predictors", "--predictor", metavar="INPUT", help=f"known up to the init: {_INPUT}", **_MANY)
    add("--forcing", metavar="INPUT", help=f"known up to the valid time: {_INPUT}", **_MANY)
    add("--guidance", metavar="FILE", help="another system's past and present forecasts; may be repeated", **_MANY)
    _add_reading(command)

    command = commands.add_parser("verify", help="score the outlooks that were issued", description=_OF_VERIFY)
    command.set_defaults(predictors=[], forcing=[], scheduler=None)
    command.add_argument("out", metavar="DIR", help="the folder of the outlooks")
    command.add_argument("files", nargs="+", metavar="FILE", help="the record, as it now stands")
    command.add_argument("--variable", "--variables", dest="variables", metavar="NAME", help="of a table", **_MANY)
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    _add_reading(command)
    return parser


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading").add_argument
    add("--time", help="the time dim or column, if it cannot be recognised")
    add("--step", help="average the record over steps this long, as in 7D, 6h or MS for months")
    add("--select", metavar="DIM=N", help="take just the Nth label of a dim, counting from 0", **_MANY)
    add("--units", help="of the variables, if the file does not say, as in mm/day")
    add("--limits", nargs=2, type=float, metavar=("LOW", "HIGH"), help="physical limits, as in 0 inf")
    add(
        "--dates",
        choices=["dmy", "mdy"],
        help="whether 01/02/2024 has the day or the month first, if a table leaves it open",
    )
    add("--decimal", choices=[".", ","], help="the decimal mark, if a table leaves it open")
    add(
        "--water-year",
        choices=["begins", "ends"],
        help="whether a table's rows from October to September, say, are named for the year in which they begin or end",
    )
    add("--last-year", type=int, metavar="YEAR", help="of a table whose years have two digits, if it leaves that open")


def _for_the_command(message: str) -> str:
    """Put the command's options in place of the keywords and the cures of Python calls."""
    for code, option in _CURES.items():
        message = re.sub(code, option, message)
    parts = message.split("`")
    for outside in range(0, len(parts), 2):
        text = _KEYWORDS.sub(r"--\1 ", parts[outside])
        parts[outside] = re.sub(r"(?<!--decimal) +([ .,])", r"\1", text)
    has_code = any(re.search(r"\bds\b", code) for code in parts[1::2])
    return "`".join(parts) + (_IN_PYTHON if has_code else "")


def _line(kind: str, message: object) -> None:
    print(f"xdiffcast: {kind}: {_for_the_command(' '.join(str(message).split()))}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = _parser().parse_args(arguments)
    try:
        run = import_module(f".{options.command}", __package__).run
        from ..runtime.scheduler import connected

        with warnings.catch_warnings(), connected(options.scheduler):
            warnings.simplefilter("ignore")  # ours are in the report, and are printed once it is written
            noted = run(options)
    except KeyboardInterrupt:
        _line("error", "Interrupted. The earlier output is as it was.")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        _line("error", error)
        return 1
    for text in noted:
        _line("warning", text)
    return 0
