"""The paper's figures, from our runs."""

import matplotlib.pyplot as plt
import numpy as np

from .experiments import NETWORK_MODES, REGIMES, SINGLE_MODES, THREE_MODES

STYLES = {
    "diffusion": dict(color="C3", linewidth=2.2),
    "joint diffusion": dict(color="C3", linestyle="--"),
    "perfect": dict(color="black"),
    "perfect, same modes": dict(color="black", linestyle="--"),
    "msm": dict(color="C2"),
    "msm, paper's estimator": dict(color="C2", linestyle=":"),
    "ar3": dict(color="C1"),
    "ar3, paper's estimator": dict(color="C1", linestyle=":"),
    "spekf": dict(color="C4"),
    "spekf, paper's estimator": dict(color="C4", linestyle=":"),
    "linear": dict(color="C0"),
    "persistence": dict(color="grey"),
}


def panels(rows, columns, height=2.6):
    return plt.subplots(rows, columns, figsize=(10, height * rows + 0.5), layout="constrained", squeeze=False)


def curves(axes, skills, climatology, title):
    """RMSE, and pattern correlation if there is a second panel."""
    for ax, score, label in zip(axes, ("rmse", "pc"), ("RMSE", "pattern correlation")):
        for name, skill in skills.items():
            ax.plot(skill.lead, skill[score], label=name, **STYLES.get(name, {}))
        ax.set(xlabel="lead", ylabel=label, title=title)
    axes[0].axhline(climatology, color="grey", linestyle=":", label="climatology")
    axes[0].set_ylim(0, 1.6 * climatology)


def with_legend(figure):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def mode_skills(e, system, modes):
    forecasts = e.contest(system, modes)
    if tuple(modes) == THREE_MODES:
        forecasts["joint diffusion"] = e.forecast(system, "exact", modes, coupling="joint")
    return {name: e.mode_skill(system, forecast, modes) for name, forecast in forecasts.items()}


def field_skills(e, system):
    modes = NETWORK_MODES if system in REGIMES else range(21)
    return {name: e.field_skill(system, forecast) for name, forecast in e.contest(system, modes).items()}


def leading_modes(e, regime):
    """The two most energetic modes of the network, and the shares of all twelve in the whole flow."""
    variance = e.qg_run(regime).psi.diffcast.to_modes(modes=NETWORK_MODES).var("time")
    shares = (variance / variance.sum()).sortby(-variance)
    return list(zip(shares.wavenumber_x.values.tolist(), shares.wavenumber_y.values.tolist()))[:2], shares


def circle_skills(e):
    skills = {}
    for lags in (*e.size.circle_lags, None):
        skill = e.circle(lags).diffcast.verify(e.circle_data()[0])
        skills["clean data" if lags is None else f"{lags} lags"] = np.hypot(skill.x_rmse, skill.y_rmse).to_dataset(
            name="rmse"
        )
    return skills


def circle(e):
    truth, observed = e.circle_data()
    figure, ((cloud, errors, paths),) = panels(1, 3, 3)
    cloud.plot(observed.x[: e.size.train], observed.y[: e.size.train], ".", markersize=1, color="grey")
    cloud.plot(truth.x[:500], truth.y[:500], ".", markersize=1, color="black")
    cloud.set(xlabel="x", ylabel="y", title="training data", aspect=1)
    curves([errors], circle_skills(e), float(np.sqrt(truth.x.var() + truth.y.var())), "forecast error")
    errors.set_ylim(0, 1.1)
    errors.legend(frameon=False, fontsize=8)
    for lags, colour in ((0, "C0"), (4, "C2"), (None, "C5")):
        forecast = e.circle(lags).isel(lead=50, init=slice(200))
        paths.plot(forecast.valid_time, forecast.x, color=colour)
    paths.plot(forecast.valid_time, truth.x.sel(time=forecast.valid_time, method="nearest"), "k--", linewidth=1)
    paths.set(xlabel="time", ylabel="x", title="50 steps ahead, and the truth")
    return figure


def varied_skills(e, mode, name):
    values = e.size.lags if name == "lags" else e.size.bases
    return {f"{name}={value}": e.mode_skill(6, e.varied(mode, **{name: value}), [mode]) for value in values}


def settings(e):
    figure, (axes,) = panels(1, 3, 3)
    for ax, (mode, name) in zip(axes, ((8, "lags"), (18, "lags"), (8, "n_basis"))):
        curves([ax], varied_skills(e, mode, name), climatology := e.climatology(6, [mode]), f"mode {mode}, F = 6")
        ax.set_ylim(0, 1.1 * climatology)
        ax.legend(frameon=False, fontsize=8)
    return figure


def by_mode(e, system, modes):
    figure, axes = panels(len(modes), 2)
    for row, mode in zip(axes, modes):
        where = system if system in REGIMES else f"F = {system}"
        curves(row, mode_skills(e, system, [mode]), e.climatology(system, [mode]), f"mode {mode}, {where}")
    return with_legend(figure)


def three_modes(e):
    figure, axes = panels(len(e.size.forcings), 2)
    for row, forcing in zip(axes, e.size.forcings):
        curves(
            row,
            mode_skills(e, forcing, THREE_MODES),
            e.climatology(forcing, THREE_MODES),
            f"modes 7, 8, 9, F = {forcing}",
        )
    return with_legend(figure)


def fields(e, systems):
    figure, axes = panels(len(systems), 2)
    for row, system in zip(axes, systems):
        curves(row, field_skills(e, system), e.climatology(system), system if system in REGIMES else f"F = {system}")
    return with_legend(figure)


def trace(ax, e, system, mode, forecasts, lead, count):
    """The real part of a mode as forecast ``lead`` steps ahead, over the truth."""
    number = e.number(system, mode)
    for name, forecast in forecasts.items():
        values = next(iter(forecast.values())).sel(mode=number).isel(lead=lead, init=slice(-count, None))
        ax.plot(values.valid_time, values.real, label=name, **STYLES[name] | {"linewidth": 1.2, "linestyle": "-"})
    truth = next(iter(e.truth_modes(system).values())).sel(mode=number, time=values.valid_time)
    ax.plot(values.valid_time, truth.real, color="grey", linestyle="--", linewidth=1, label="truth")


def lorenz96_traces(e):
    forecasts = {name: f for name, f in e.contest(6, [8]).items() if "estimator" not in name and name != "linear"}
    figure, axes = panels(3, 2, 2)
    for ax, (name, forecast) in zip(axes.flat, forecasts.items()):
        trace(ax, e, 6, 8, {name: forecast}, 16, 100)
        ax.set(title=name, ylabel="Re mode 8")
    return figure


def qg_traces(e, regime):
    figure, axes = panels(3, 2, 2)
    for column, mode in zip(axes.T, leading_modes(e, regime)[0]):
        forecasts = {name: f for name, f in e.contest(regime, [mode]).items() if name in ("diffusion", "spekf")}
        for ax, lead in zip(column, (0, 16, 32) if regime == "atmosphere" else (0, 4, 8)):
            trace(ax, e, regime, mode, forecasts, lead, 1000 if mode[0] == 0 else 100)
            ax.set_title(f"mode {mode}, {regime}, lead {lead / 4:g}")
    return with_legend(figure)


def qg_variance(e):
    figure, (axes,) = panels(1, 2, 3)
    for ax, regime in zip(axes, REGIMES):
        variance = e.data(regime)[0].psi.diffcast.to_modes(modes=NETWORK_MODES).var("time")
        variance = variance.sortby(-variance)
        labels = [f"{k},{m}" for k, m in zip(variance.wavenumber_x.values, variance.wavenumber_y.values)]
        ax.semilogy(labels, variance, "o-", label="mode")
        ax.axhline(e.noise(regime) / 36, color="grey", linestyle="--", label="observation error")
        ax.set(title=regime, xlabel="wavenumber", ylabel="variance")
    return with_legend(figure)


def all_figures(e):
    """Each figure's name, and a function that draws it."""
    yield "circle", lambda: circle(e)
    yield "lorenz96-settings", lambda: settings(e)
    for forcing in e.size.forcings:
        yield f"lorenz96-modes-{forcing}", lambda f=forcing: by_mode(e, f, SINGLE_MODES)
    yield "lorenz96-traces", lambda: lorenz96_traces(e)
    yield "lorenz96-three-modes", lambda: three_modes(e)
    yield "lorenz96-field", lambda: fields(e, e.size.forcings)
    yield "qg-variance", lambda: qg_variance(e)
    for regime in REGIMES:
        yield f"qg-modes-{regime}", lambda r=regime: by_mode(e, r, leading_modes(e, r)[0])
        yield f"qg-traces-{regime}", lambda r=regime: qg_traces(e, r)
    yield "qg-field", lambda: fields(e, list(REGIMES))
