"""Dai (2014): exact bridges with adaptive layers, in section 5."""

import jax.numpy as jnp
import numpy as np
from reporting import QUICK, new_key, panels, rate_of, save, table, timed
from scipy import integrate, stats

import jaxbridge as jb

COUNT = 500 if QUICK else 10_000
# For each layer width: the printed seconds and acceptance rate, with and without adaptation.
TABLE_1 = {
    0.1: (99, 0.1676, 1338, 0.0008),
    0.3: (17, 0.1542, 1026, 0.0007),
    0.6: (7.2, 0.1309, 843, 0.0007),
    1.0: (7.4, 0.0957, 891, 0.0008),
}
WIDTHS = [0.6] if QUICK else list(TABLE_1)


def draw(model, end, method):
    return jb.sample_bridges(
        new_key(), model, 700.0, end, 2.0, num_samples=COUNT, num_steps=4, method=method
    )


def table_1():
    model, rows = jb.models.Logistic(0.5, 1500.0, 0.1), []
    for width in WIDTHS:
        for kind, (seconds, rate) in [
            (jb.AdaptiveLayers, TABLE_1[width][:2]),
            (jb.EA3, TABLE_1[width][2:]),
        ]:
            method = kind(layer_width=width)
            bridges, took = timed(lambda method=method: draw(model, 700.0, method))
            ours = rate_of(bridges.stats.acceptance_rate, COUNT)
            rows.append([kind.__name__, width, rate, ours, seconds, f"{took * 10_000 / COUNT:.2f}"])
    table("Table 1", ["method", "width", "accepted", "ours", "seconds", "ours"], rows)


def figure_2():
    model, (figure, axes), rows = jb.models.Logistic(0.2, 1000.0, 0.1), panels(3), []
    both = {
        kind.__name__: np.asarray(draw(model, 800.0, kind(layer_width=0.6)).paths)
        for kind in (jb.AdaptiveLayers, jb.EA3)
    }
    for step, own in enumerate(axes, start=1):
        for (name, paths), style in zip(both.items(), ("solid", "dashed"), strict=True):
            own.ecdf(paths[:, step], label=name, linestyle=style)
        own.set(xlabel=f"population at time {step / 2}", ylabel="distribution function")
        test = stats.ks_2samp(*(paths[:, step] for paths in both.values()))
        rows.append([step / 2, f"{test.statistic:.4f}", f"{test.pvalue:.2f}"])
    axes[0].legend()
    table("Figure 2: the paper's two curves overlap", ["time", "our largest gap", "p"], rows)
    save(figure, "dai_figure_2")


def figure_3():
    """The paper's recipe for the end is biased, so `EA3` draws it and the bridges come after."""
    random = np.random.default_rng(2014)
    data = random.normal(size=20) + 1.5 * (random.random(20) < 0.7)

    def log_density(x, xp=jnp):
        values = data.astype(x.dtype)
        mixture = 0.7 * xp.exp(-((values - x) ** 2) / 2) + 0.3 * xp.exp(-(values**2) / 2)
        return xp.log(mixture).sum() - x**2 / 2

    model, grid = jb.models.Langevin(log_density), np.linspace(-3, 5, 8001)
    mass = integrate.cumulative_trapezoid(np.exp([log_density(x, np) for x in grid]), initial=0)
    mass /= mass[-1]
    starts = np.interp(random.random(COUNT), mass, grid)
    free, took = timed(lambda: jb.simulate(new_key(), model, starts, [0, 0.1], method=jb.EA3()))
    samples = {"EA3, time 0.1": free.paths[:, 0, 1]}
    if not QUICK:
        bridges = jb.sample_bridges(
            new_key(),
            model,
            starts,
            free.paths[:, 0, 1],
            0.1,
            num_steps=2,
            method=jb.AdaptiveLayers(),
        )
        samples["AdaptiveLayers, time 0.05"] = bridges.paths[:, 0, 1]
    (figure, (axes,)), rows = panels(1), []
    axes.plot(grid, mass, color="0.8", linewidth=5, label="posterior")
    for (name, points), style in zip(samples.items(), ("solid", "dashed"), strict=False):
        axes.ecdf(points, label=name, linestyle=style, linewidth=1)
        test = stats.kstest(points, lambda x: np.interp(x, grid, mass))
        rows.append([name, f"{test.statistic:.4f}", f"{test.pvalue:.2f}"])
    axes.set(xlabel="x", ylabel="distribution function", xlim=np.interp([1e-4, 0.9999], mass, grid))
    axes.legend(fontsize="x-small", loc="upper left")
    title = f"Figure 3: 10,000 paths took the paper 5 hours, and {COUNT:,} took us {took:.2f} s"
    table(title, ["sample", "largest gap to the posterior", "p"], rows)
    save(figure, "dai_figure_3")


if __name__ == "__main__":
    table_1()
    figure_2()
    figure_3()
