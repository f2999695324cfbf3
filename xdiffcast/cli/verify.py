"""``xdiffcast verify``: scoring the outlooks of a folder as they were issued."""

from argparse import Namespace

import xarray as xr

from ..core.version import VERSION
from ..report.bulletin import noting_warnings
from ..report.page import render_verification, require_extra
from ..report.track_record import track_record
from ..storage.netcdf import as_netcdf_allows
from .folder import ISSUED, SCORES, SCORES_PAGE, Folder
from .opening import paths_of
from .outlook import read_files


def run(options: Namespace) -> list[str]:
    """Run the command, and give its warnings."""
    require_extra()
    inputs = [path for name in options.files for path in paths_of(name.partition("::")[0])]
    folder = Folder(options.out, inputs, (SCORES, SCORES_PAGE))
    noted = list[str]()
    with noting_warnings(noted):
        outlooks = folder.issued()
        if not outlooks:
            raise ValueError(f"{str(folder.path / ISSUED)!r} holds no outlooks. Name the --out of `xdiffcast outlook`.")
        record = track_record(outlooks, read_files(options)[0], options.time)
    if not record:
        raise ValueError(
            " ".join(noted) or "The record reaches the valid time of no outlook yet. Try again when it does."
        )
    scores = next(iter(record.values()))
    if len(record) > 1:
        parts = [one.drop_vars([name for name in one.coords if name not in one.dims]) for one in record.values()]
        scores = xr.concat(parts, "target", data_vars="all", join="outer").assign_coords(target=list(record))
    with folder.staging() as new:
        as_netcdf_allows(scores.assign_attrs(source=f"xdiffcast {VERSION}")).to_netcdf(new / SCORES, engine="netcdf4")
        (new / SCORES_PAGE).write_text(render_verification(record, noted), encoding="utf-8")
    if not options.quiet:
        print(f"Wrote {folder.path / SCORES_PAGE}", flush=True)
    return noted
