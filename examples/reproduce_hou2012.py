"""The tables and figures of Hou et al. (2012), from the velocities of its two stars.

It shows the stages inside the pipeline, so it reaches past the public interface.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from metropolis import metropolis

import jaxrv
from jaxrv import plots, runtime
from jaxrv.fitting import choice, paper
from jaxrv.keys import Key
from jaxrv.orbits.conventions import circular_mean, wrap
from jaxrv.plots.style import BLUE, GREY, ORANGE
from jaxrv.posterior import predict
from jaxrv.posterior.density import Density
from jaxrv.posterior.space import Space
from jaxrv.search.aliases import find_aliases

# The paper's medians and 68% half-widths: inner companion, then outer.
PUBLISHED = {
    "HIP 36616": {
        "P (d)": [(298.78, 0.37), (12009, 405)],
        "A (m/s)": [(133.96, 3.15), (4015.0, 7.2)],
        "e": [(0.056, 0.023), (0.7348, 0.0058)],
        "varpi (rad)": [(3.57, 0.52), (4.1747, 0.0063)],
        "s (m/s)": [(18.4, 1.8)],
    },
    "HIP 88048": {
        "P (d)": [(529.93, 0.21), (3211, 35)],
        "A (m/s)": [(288.11, 1.26), (175.84, 1.59)],
        "e": [(0.1298, 0.0045), (0.195, 0.012)],
        "varpi (rad)": [(1.732, 0.032), (1.768, 0.039)],
        "s (m/s)": [(7.77, 0.76)],
    },
}


def in_paper_terms(result: jaxrv.Result) -> dict[str, np.ndarray]:
    """Draws as (draw, companion). phi is taken at the mean epoch."""
    draws = {name: values.reshape(-1, values.shape[-1]) for name, values in result.posterior.items()}
    angles = jaxrv.to_paper_angles(draws["period"], draws["omega"], draws["t_periastron"] - result.summary()["epoch"])
    phi, varpi = (wrap(angle, circular_mean(angle) % (2 * np.pi)) for angle in angles)
    named = {"P (d)": draws["period"], "A (m/s)": draws["k"], "e": draws["e"], "varpi (rad)": varpi}
    return named | {"s (m/s)": draws["jitter"], "phi (rad)": phi}


def compare(star: str, result: jaxrv.Result) -> list[tuple[str, float, float, float, float]]:
    """(parameter, our median, our half-width, the paper's median, the paper's half-width)."""
    ours, rows = in_paper_terms(result), []
    for name, published in PUBLISHED[star].items():
        for companion, theirs in enumerate(published):
            low, median, high = np.quantile(ours[name][:, companion], [0.16, 0.5, 0.84])
            rows.append((f"{name} {companion + 1}", median, (high - low) / 2, *theirs))
    return rows


def clustering_figure(result: jaxrv.Result, path: Path) -> None:
    """The walkers' mean misfit with each mode's fit inset, and the frequency plane before and after the cut."""
    problem = result.fitted.problem
    modes = choice.searched(problem.data, problem.model, result.fitted.settings).hypotheses[2].fit.at_modes
    density = Density(Space(problem, modes, direct=True))
    walkers = paper.annealed(density, modes, paper.WALKERS // 2, Key(0)).walkers
    cost, last = -walkers.log_likelihood.mean(0), density.parameters(walkers.record[-1])
    kept = (paper.cluster(walkers, Key(0)).position == walkers.position[-1]).all(1)
    figure = Figure((10, 8), layout="constrained")
    panels = figure.subplot_mosaic("aa;bc")
    panels["a"].plot(np.sort(cost), np.arange(1, 1 + len(cost)) / len(cost), color=BLUE, drawstyle="steps-post")
    panels["a"].axvline(cost[kept].max(), color=ORANGE, ls="--")
    panels["a"].set(
        xlabel="Mean negative log-likelihood (dashed: the cut)",
        ylabel="Share of walkers",
        ylim=(-0.6, 1.02),
        yticks=[0, 0.5, 1],
    )
    mode, time = find_aliases(last.period, problem.baseline).joint, np.linspace(*problem.time[[0, -1]], 2000)
    leaders = [np.argmin(np.where(mode == each, cost, np.inf)) for each in range(min(mode.max() + 1, 3))]
    for place, walker in enumerate(sorted(leaders, key=cost.__getitem__)):
        inset, theta = (
            panels["a"].inset_axes((0.14 + 0.29 * place, 0.02, 0.26, 0.27), xticks=[], yticks=[]),
            last.take(walker),
        )
        inset.plot(time, predict.star_velocity(problem, theta, time) + theta.linear[0], color=GREY, lw=0.5)
        inset.plot(problem.time, problem.rv, ".", color="black", ms=2)
        inset.set_title(f"{cost[walker]:.0f}: P = {theta.period.min():.4g} and {theta.period.max():.5g} d", fontsize=8)
    for name, chosen, title in (("b", slice(None), "Before clustering"), ("c", kept, "After")):
        panels[name].plot(*(2 * np.pi / last.period[chosen]).T, ".", color=BLUE, ms=3)
        panels[name].set(title=title, xlabel="First frequency (rad/d)", ylabel="Second frequency (rad/d)")
    panels["b"].set(xscale="log", yscale="log")
    panels["c"].locator_params(nbins=4)
    figure.savefig(path)


def race(result: jaxrv.Result, steps: int, path: Path) -> str:
    """Both samplers, from the posterior, on one density in the paper's coordinates."""
    draws, thin, calls = result.fitted.some(512), 8, []
    density = Density(Space(result.fitted.problem, draws, direct=True))
    start = density.space.encode(draws)[:128]
    walkers = paper.ensemble_at(density, start)
    while not calls or thin * sum(map(len, calls)) < steps:
        trace = paper.advance(density, walkers, thin, Key(len(calls)))
        walkers, calls = paper.last(trace), [*calls, trace.walkers.position]

    def log_density(position):
        return density.evaluate(position, np.zeros((len(position), density.kernel.columns)))[0]

    sweeps = jax.jit(lambda key: metropolis(key, log_density, start[:16], steps))(jax.random.key(0))
    figure, times = Figure((10, 4), layout="constrained"), []
    runs = (("Ensemble", np.concatenate(calls), thin), ("Metropolis", np.asarray(sweeps.positions), 1))
    for axes, (title, positions, spacing) in zip(figure.subplots(1, 2, sharex=True, sharey=True), runs, strict=True):
        curves = jaxrv.autocorrelation(positions)[: len(positions) // 8]
        axes.plot(spacing * np.arange(len(curves)), curves, color=BLUE, lw=0.7)
        axes.set(title=title, xlabel="Lag (steps, or sweeps of all parameters)", ylabel="Autocorrelation")
        times.append(spacing * jaxrv.autocorrelation_time(positions))
    figure.savefig(path)
    gain, short = (
        times[1].max() / times[0].max(),
        " (a lower limit: the run is too short)" * bool(times[1].max() > steps / 20),
    )
    return (
        f"Autocorrelation times: ensemble {times[0].min():.0f} to {times[0].max():.0f} steps; Metropolis "
        f"{times[1].min():.0f} to {times[1].max():.0f} sweeps{short}, at acceptance {sweeps.acceptance.mean():.2f}.\n"
        f"The ensemble's speed over Metropolis: {gain:.2g} per step, {gain * start.shape[1]:.2g} per likelihood call."
    )


def posterior_figures(result: jaxrv.Result, stem: Path) -> None:
    plots.overview(result, Figure()).savefig(f"{stem}-fit.png")
    plots.histograms(result, figure=Figure()).savefig(f"{stem}-histograms.png")
    figure, draws = Figure((10, 4), layout="constrained"), in_paper_terms(result)
    for companion, axes in enumerate(figure.subplots(1, 2)):
        axes.hexbin(
            draws["phi (rad)"][:, companion], draws["varpi (rad)"][:, companion], gridsize=50, cmap="Blues", mincnt=1
        )
        axes.set(title=f"Companion {companion + 1}", xlabel="phi at the mean epoch (rad)", ylabel="varpi (rad)")
    figure.savefig(f"{stem}-angles.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=2, metavar="FILE", help="the velocities of HIP 36616, then of HIP 88048")
    parser.add_argument("--out", type=Path, default=Path("hou2012"))
    parser.add_argument("--method", default="hou2012", help="for the tables; auto is quicker, with the same priors")
    parser.add_argument("--steps", type=int, default=40_000, help="of the comparison with Metropolis")
    options, model = parser.parse_args(), jaxrv.Model(preset="hou2012", nights="independent", noise="gaussian")
    options.out.mkdir(parents=True, exist_ok=True)
    for star, file in zip(PUBLISHED, options.files, strict=True):
        data, stem = jaxrv.read(file), options.out / star.replace(" ", "").lower()
        result = jaxrv.fit(data, 2, model=model, method=options.method)
        lines = [f"{star}: ours, the paper's, and the difference in the paper's sigmas"]
        for name, ours, error, theirs, sigma in compare(star, result):
            lines.append(
                f"  {name:14}{ours:11.6g} +/- {error:<8.2g}{theirs:10.6g} +/- "
                f"{sigma:<8.3g}{(ours - theirs) / sigma:6.1f}"
            )
        ratio = result.summary()["planets"][1]["mass_ratio"]
        lines.append(f"  mass ratio    {ratio['median']:11.3g} +/- {(ratio['upper'] - ratio['lower']) / 2:.2g}")
        posterior_figures(result, stem)
        with runtime.numerics():
            clustering_figure(result, Path(f"{stem}-clustering.png"))
            lines += [*result.summary()["warnings"], race(result, options.steps, Path(f"{stem}-autocorrelation.png"))]
        Path(f"{stem}.txt").write_text("\n".join(lines) + "\n")
        print(*lines, sep="\n", flush=True)
    half = jaxrv.fit(data[np.argsort(data.time)[: len(data) // 2]], 2, model=model)
    posterior_figures(half, options.out / "hip88048-half")
    print("The first half of HIP 88048, by our own method, which reaches the open orbit's tail:", half, sep="\n")


if __name__ == "__main__":
    main()
