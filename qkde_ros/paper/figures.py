"""Pictures of the experiments."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkde_ros.paper import experiments
from qkde_ros.paper.experiments import Experiment

_MARKERS = "osD^"
_ROUNDING = 1e-16  # where an error of exactly zero is drawn on a logarithmic axis


def _rate_profiles(result: Experiment) -> Figure:
    figure, panels = _figure(result, 2, 2, "time (s)")
    for panel, (name, (t, attitude)) in zip(panels, result.histories.items(), strict=True):
        for index in range(4):
            panel.plot(t, attitude[:, index], linewidth=1, label=f"$e_{index}$")
        panel.plot(t, np.linalg.norm(attitude, axis=1), "k--", linewidth=1, label="norm")
        panel.set(title=name, ylim=(-1.45, 1.1))
        panel.legend(ncol=5, loc="lower center", frameon=False, columnspacing=1, borderaxespad=0)
    return figure


def _norm_loss(result: Experiment) -> Figure:
    figure, panels = _figure(result, 2, 2, "time (s)")
    for name, (t, norm) in result.histories.items():
        method, step = name.split(", ")
        column = 0 if "0.25" in step else 1
        panels[column].plot(t, norm, "--" if method == "RK4" else "-", label=method)
        panels[column].set(title=step, ylabel="norm")
        panels[column + 2].semilogy(t[1:], np.maximum(np.abs(norm[1:] - 1), _ROUNDING))
        panels[column + 2].set(ylabel="|norm − 1|", ylim=(3e-17, 10))
    panels[0].legend(frameon=False)
    return figure


def _long_coning(result: Experiment) -> Figure:
    figure, panels = _figure(result, 2, 2, "time (s)")
    t, error = result.histories["Algorithm 2"]
    for index, panel in enumerate(panels):
        panel.plot(t, error[:, index], linewidth=1)
        panel.set(title=f"Algorithm 2: absolute error of $e_{index}$", ylim=(0, None))
        panel.ticklabel_format(axis="y", scilimits=(0, 0))
    return figure


def _against_gauss_legendre(result: Experiment) -> Figure:
    figure, (by_step, cost, by_cost) = _figure(result, 1, 3, "step (s)")
    for column, style in (("e0", "-"), ("e2", "--")):
        _sweep(by_step, result, "step_s", column, style, f", $e_{column[1]}$")
        _sweep(by_cost, result, "time_ms", column, style)
    _sweep(cost, result, "step_s", "time_ms")
    by_step.set(ylabel="worst error")
    cost.set(ylabel="time (ms)")
    by_cost.set(xlabel="time (ms)", ylabel="worst error")
    by_step.legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def _our_integrators(result: Experiment) -> Figure:
    figure, panels = _figure(result, 2, 2, "step (s)")
    for column, motion in enumerate(("coning", "tumble")):
        _sweep(panels[column], result, "step_s", f"{motion}_rad")
        _sweep(panels[column + 2], result, "time_ms", f"{motion}_rad")
        panels[column].set(title=motion, ylabel="worst angle (rad)")
        panels[column + 2].set(xlabel="time (ms)", ylabel="worst angle (rad)")
    panels[0].legend(frameon=False)
    return figure


def _figure(result: Experiment, rows: int, columns: int, x_label: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 2.3 * rows + 1.4), dpi=90, constrained_layout=True)
    figure.suptitle(result.title)
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in panels:
        panel.set_xlabel(x_label)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
    return figure, panels


def _sweep(panel: Axes, result: Experiment, x: str, y: str, style: str = "-", suffix: str = "") -> None:
    """One line for each method, from two columns of the table."""
    for index, method in enumerate(dict.fromkeys(row["method"] for row in result.table)):
        points = np.array([(row[x], row[y]) for row in result.table if row["method"] == method])
        # Hollow markers of different shapes, because two methods can give the same error.
        look = f"C{index}{_MARKERS[index]}{style}"
        panel.loglog(
            *np.maximum(points, _ROUNDING).T, look, fillstyle="none", linewidth=1.2, label=f"{method}{suffix}"
        )


# By name: how to run each experiment, and how to draw it if it has a picture.
EXPERIMENTS: dict[str, tuple[Callable[[], Experiment], Callable[[Experiment], Figure] | None]] = {
    "fig1_rate_profiles": (experiments.rate_profiles, _rate_profiles),
    "fig2_norm": (experiments.norm_loss, _norm_loss),
    "fig3_coning": (experiments.long_coning, _long_coning),
    "fig4_gauss_legendre": (experiments.against_gauss_legendre, _against_gauss_legendre),
    "integrators": (experiments.our_integrators, _our_integrators),
    "mounting": (experiments.mounting, None),
}
