"""The figure of each parameter's prior and posterior density."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from bayesmort.plotting import style

_BINS = 512


class PriorAndPosterior(NamedTuple):
    """Draws of one scalar parameter, and whether it is always positive."""

    prior: np.ndarray
    posterior: np.ndarray
    positive: bool

    @property
    def scaled(self) -> tuple[np.ndarray, ...]:
        """The prior and posterior draws, as base-10 logarithms if the parameter is positive."""
        return tuple(np.log10(v) if self.positive else v for v in (self.prior, self.posterior))


def density_figure(by_name: dict[str, PriorAndPosterior]) -> Figure:
    """Draw each parameter's prior and posterior density in a panel of its own."""
    figure, axes = style.panels(len(by_name))
    figure.set_size_inches(0.8 * figure.get_size_inches() * [1, 0.9])
    for ax, (name, pair) in zip(axes, by_name.items(), strict=True):
        prior, posterior = pair.scaled
        samples = {"prior": _without_tails(prior), "posterior": posterior}
        for i, (label, values) in enumerate(samples.items()):
            legend = label if ax is axes[0] else ""
            ax.plot(*_density(values), color=style.colour(i), label=legend)
        ax.set_title(
            style.parameter_title(f"log10 {name}" if pair.positive else name), size="medium"
        )
        ax.set_yticks([])
        ax.locator_params("x", nbins=5)
        style.finish(ax, "", "")
    return figure


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return points and a kernel density at them, with Scott's bandwidth and reflected ends."""
    # Importing ArviZ's or SciPy's own estimate would take longer than drawing this whole figure.
    # The shift lets draws that differ only by rounding be binned.
    heights, edges = np.histogram(values - values.min(), _BINS, density=True)
    width = edges[1] - edges[0]
    bandwidth = max(1.06 * values.std() * len(values) ** -0.2, width)
    return values.min() + edges[:-1] + width / 2, gaussian_filter1d(heights, bandwidth / width)


def _without_tails(values: np.ndarray) -> np.ndarray:
    """Drop 1% at each end, since a prior's far tails would squeeze the posterior into a line."""
    return np.sort(values)[len(values) // 100 : -len(values) // 100]
