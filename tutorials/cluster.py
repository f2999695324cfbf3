"""Fit, hindcast and verify on a dask cluster, from Zarr to Zarr.

Run it with ``python cluster.py``, once the ``examples``, ``zarr`` and ``distributed`` extras are installed. It writes
two stores into the present folder. The record is small, but no step would hold a larger one in memory.
"""

import xarray as xr
from distributed import Client

import xdiffcast


def main():
    # This store stands in for your model's output. Chunk along time, with the whole grid in each chunk.
    xdiffcast.example("sst").chunk(time=48).to_zarr("sst.zarr", mode="w", consolidated=False)
    record = xr.open_zarr("sst.zarr", consolidated=False)
    train = record.sel(time=slice("2013"))
    test = record.sel(time=slice("2014", None))

    # The fit streams over the record on the workers. A `member` dim would train one model on all members.
    model = train.diffcast.fit()

    # A forecast from chunked observations is lazy, so nothing is computed until it is written.
    hindcast = model.forecast(test, leads=[1, 3, 6])
    hindcast.to_zarr("hindcast.zarr", mode="w", consolidated=False)

    # Verification is lazy too. Each chunk is reduced to a few sums where it lies.
    written = xr.open_zarr("hindcast.zarr", consolidated=False)
    scores = written.diffcast.verify(record).compute()
    print(scores[["sst_rmse", "sst_spread", "sst_acc"]].to_pandas().round(2))


# Dask's workers import this file, and must not run it.
if __name__ == "__main__":
    # For a cluster that is already running, use Client("tcp://its-scheduler:8786").
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        main()
