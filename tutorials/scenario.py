"""Emulate a climate model: learn from its run under one scenario, and forecast its run under another.

Run it with ``python scenario.py``, once the ``examples`` and ``plot`` extras are installed. It writes a map and an
ensemble into the present folder.
"""

import numpy as np

import xdiffcast

# A Met Office model's yearly temperature over North America. A1B warms throughout, and E1 levels off after 2050.
tas = xdiffcast.example("scenarios").tas
a1b = tas.sel(scenario="A1B", drop=True)
e1 = tas.sel(scenario="E1", drop=True)

# The forcing is the region's mean temperature, smoothed so that it tells nothing of a single year's weather.
# In a study it would be the global mean, from a simple climate model.
mean = tas.weighted(np.cos(np.radians(tas.latitude))).mean(["latitude", "longitude"])
warming = mean.rolling(time=21, center=True, min_periods=1).mean().rename("warming")

# A forcing that changes this slowly sets each cell's level, as in pattern scaling. Train on the years before 2020.
model = a1b.sel(time=slice("2019")).diffcast.fit(forcing=warming.sel(scenario="A1B", drop=True))

# The model has seen neither scenario's future, so both test it. The spread should keep up with the error.
for name, run in {"A1B": a1b, "E1": e1}.items():
    forecast = model.forecast(leads=range(1, 81), forcing=warming.sel(scenario=name, drop=True))
    scores = forecast.diffcast.verify(run)[["tas_rmse", "tas_spread"]]
    print(name, scores.coarsen(lead=20).mean().to_pandas().round(2), sep="\n")

# This maps the mean of 2080 to 2099 under E1, as an anomaly from the training period.
mild = warming.sel(scenario="E1", drop=True)
change = model.forecast(leads=[61], window=20, anomaly=True, forcing=mild)
xdiffcast.plot.map(change, variable="tas").savefig("e1.png")

# Each member is another run of that scenario, with the climate model's own variability about its level.
model.ensemble(leads=range(1, 81), members=10, forcing=mild, seed=0).to_netcdf("e1-members.nc")
