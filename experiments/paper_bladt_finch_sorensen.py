"""Bladt, Finch and Sørensen (2014): coupling bridges, in sections 3 and 4.1."""

import jax
import numpy as np
from reporting import QUICK, new_key, panels, plus_minus, quantile_plot, save, table, timed
from scipy import linalg, stats

import jaxbridge as jb

COUNT = 2000 if QUICK else 50_000
REVERSION = np.array([[1.5, 1.0], [1.0, 1.5]])
OU = jb.models.MultivariateOrnsteinUhlenbeck(REVERSION, np.zeros(2), np.eye(2))
CENTRAL, UNLIKELY, EXTREME = np.array(
    [[[0, 0], [0, 0]], [[0.785, 0.785], [1.091, 1.091]], [[2, -2], [3, -3]]]
)
# For each figure: the ends, γ, the kernel, and the printed seconds for 50,000 bridges.
FIGURES = {
    "3.1": (CENTRAL, -1, None, "6"),
    "3.2": (UNLIKELY, 0, None, ""),
    "3.3": (UNLIKELY, 0.5, None, ""),
    "3.4": (UNLIKELY, 0.9, None, ""),
    "3.5": (UNLIKELY, 0.5, jb.PseudoMarginal, "44"),
    "3.6": (UNLIKELY, 0.5, jb.Refresh, "32 (500,000 steps)"),
    "3.7": (EXTREME, 0.5, None, "10 to 40"),
    "3.8": (EXTREME, 0.9, None, "10 to 40"),
}


def true_midpoint(start, end):
    """The mean and the covariance. Every matrix here commutes with the others."""
    half = linalg.expm(-REVERSION / 2)
    noise = np.linalg.solve(2 * REVERSION, np.eye(2) - half @ half)
    share = np.linalg.inv(np.eye(2) + half @ half)
    return share @ half @ (start + end), share @ noise


def copula_plot(axes, points, covariance):
    levels = np.linspace(0.02, 0.98, 25)
    below = stats.rankdata(points, axis=0)[..., None] / len(points) <= levels
    sampled = below[:, 1].T.astype(float) @ below[:, 0] / len(points)
    corners = stats.norm.ppf(np.dstack(np.meshgrid(levels, levels))) * np.diag(covariance) ** 0.5
    exact, heights = stats.multivariate_normal(cov=covariance).cdf(corners), np.arange(1, 10) / 10
    axes.contour(levels, levels, exact, heights, colors="black", linewidths=0.8)
    axes.contour(levels, levels, sampled, heights, colors="C1", linestyles="dashed")
    axes.plot([], color="black", linewidth=0.8, label="exact")
    axes.plot([], "C1--", label="sampled")
    axes.legend(loc="lower left")
    axes.set(title="Level curves of the copula", xlabel="first", ylabel="second")


def section_3():
    rows = []
    for name in ("3.3", "3.6") if QUICK else FIGURES:
        ends, gamma, kernel, printed = FIGURES[name]
        method = kernel(jb.Coupling(gamma)) if kernel else jb.Coupling(gamma)
        label = f"{kernel.__name__ if kernel else 'approximate'}, γ = {gamma}"
        bridges, took = timed(
            lambda ends=ends, method=method: jb.sample_bridges(
                new_key(), OU, *ends, 1.0, num_samples=COUNT, num_steps=50, method=method
            )
        )
        points, (mean, covariance) = np.asarray(bridges.paths[:, 25], float), true_midpoint(*ends)
        spreads, error = (
            np.diag(covariance) ** 0.5,
            float(bridges.stats.effective_sample_size) ** -0.5,
        )
        biases = (plus_minus(bias, error) for bias in (points.mean(0) - mean) / spreads)
        correlations = (
            f"{c[0, 1] / c[0, 0] ** 0.5 / c[1, 1] ** 0.5:.3f}"
            for c in (covariance, np.cov(points.T))
        )
        rows.append([name, label, *biases, *correlations, printed, f"{took * 50_000 / COUNT:.2f}"])

        figure, axes = panels(3)
        figure.suptitle(f"{ends[0].tolist()} → {ends[1].tolist()}, at time 0.5")
        for index, title in enumerate(("First coordinate", "Second coordinate")):
            law = stats.norm(mean[index], spreads[index])
            quantile_plot(axes[index], title, law.ppf, **{label: points[:, index]})
        copula_plot(axes[2], points, covariance)
        save(figure, f"bladt_finch_sorensen_figure_{name}")
    headings = ["figure", "sampler", "first", "second", "correlation", "ours", "seconds", "ours"]
    table("Section 3: the bias of the midpoint's mean, in standard deviations", headings, rows)


def figure_4_1():
    count, draws = (100, 250) if QUICK else (1000, 2500)
    model = jb.models.MultivariateHyperbolic(0.8, 2)
    times = np.arange(count + 1.0)
    data = jb.Observations(times, jb.simulate(new_key(), model, np.zeros(2), times).paths[0])
    posterior = jb.sample_posterior(
        new_key(),
        model,
        data,
        lambda model: jax.scipy.stats.norm.logpdf(model.alpha, 1, 1),
        num_draws=draws,
        num_chains=2,
    )
    alpha = np.asarray(posterior.draws["alpha"])
    mean = plus_minus(alpha.mean(), alpha.std() / posterior.effective_sample_size["alpha"] ** 0.5)
    rows = [
        ["paper", 0.8164, 0.6783, 0.9239],
        ["ours", mean, *np.quantile(alpha, [0.025, 0.975]).round(4)],
    ]
    table("Figure 4.1: α = 0.8, each on a series of its own", ["", "mean", "2.5%", "97.5%"], rows)

    figure, (left, right) = panels(2)
    grid = np.linspace(0.3, 1.4, 300)
    left.hist(alpha.ravel(), 30, density=True, color="0.8", label="posterior")
    left.plot(grid, stats.norm.pdf(grid, 1, 1), label="prior")
    left.axvline(0.8, color="black", linewidth=0.8, label="truth")
    left.set(xlabel="α", ylabel="density")
    left.legend()
    right.plot(alpha.T, linewidth=0.3)
    right.set(xlabel="draw of each chain", ylabel="α")
    save(figure, "bladt_finch_sorensen_figure_4.1")


if __name__ == "__main__":
    section_3()
    figure_4_1()
