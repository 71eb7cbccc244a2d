"""Matplotlib figures of results. Users' names are drawn as plain text, never as mathematics."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._checks import one_of
from .._typing import Array
from .files import PathLike, atomic

T = TypeVar("T")


def on_axes(draw: Callable[[Any], None], path: PathLike | None, ax: Any) -> Any:
    """Draw on the given axes or on new ones, save the figure if asked, and return the axes."""
    if ax is None:
        ax = _figure(path, (5.5, 3.8)).subplots()
    draw(ax)
    _save(ax.figure, path)
    return ax


def panels(
    items: Sequence[T], draw: Callable[[Any, T], None], path: PathLike | None, height: float = 3.2
) -> Any:
    """Draw one panel for each item, save the figure if asked, and return it."""
    columns = int(np.ceil(np.sqrt(len(items))))
    rows = -(-len(items) // columns)
    figure = _figure(path, (4.6 * columns, height * rows))
    for place, item in enumerate(items, start=1):
        draw(figure.add_subplot(rows, columns, place), item)
    _save(figure, path)
    return figure


def _figure(path: PathLike | None, size: tuple[float, float]) -> Any:
    # Matplotlib is slow to import, and only a figure meant for the screen needs pyplot.
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _save(figure: Any, path: PathLike | None) -> None:
    if path is not None:
        with atomic(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=130)


def pbox(ax: Any, box: Any, kind: str) -> None:
    """Draw the band between the two CDFs of a p-box, or the densities of its bounds."""
    finite = [y[np.isfinite(y)] for y in (box.lower, box.upper)]
    low, high = (finite[0].min(), finite[1].max()) if len(finite[0]) else (0.0, 0.0)
    margin = 0.05 * ((high - low) or abs(high) or 1.0)
    x = np.linspace(low - margin, high + margin, 1000)
    if one_of(kind, ("cdf", "pdf"), "kind") == "cdf":
        curves = [np.searchsorted(np.sort(y), x, "right") / len(y) for y in (box.lower, box.upper)]
        ax.fill_between(x, *curves, color="0.85", linewidth=0)
        ax.set_ylabel("cumulative probability")
    else:
        curves = box.density(x)
        ax.set_ylabel("probability density")
    ax.plot(x, curves[0], label="least value")
    ax.plot(x, curves[1], label="greatest value")
    finish(ax, box.name)


def finish(ax: Any, label: str) -> None:
    """Name the x axis, and put the legend where no curve can cross it."""
    ax.set_xlabel(label, parse_math=False)
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))
        ax.locator_params(axis="x", nbins=6)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderpad=0)


def envelope(ax: Any, item: Any, kind: str) -> None:
    """Draw the distributions that were fitted at critical interval values, and their band."""
    x = np.linspace(item.samples.min(), item.samples.max(), 500)
    curves = item.curves(x, one_of(kind, ("cdf", "pdf"), "kind"))
    ax.fill_between(x, curves.min(axis=0), curves.max(axis=0), color="0.85", linewidth=0)
    means = item.samples.mean(axis=1)
    for k, side in ((means.argmin(), "least"), (means.argmax(), "greatest")):
        ax.plot(x, curves[k], label=f"{side} mean: {item.fits[k].family}")
    ax.set_ylabel("cumulative probability" if kind == "cdf" else "probability density")
    finish(ax, item.name)


def bars(ax: Any, groups: dict[str, dict[str, float]], label: str) -> None:
    """Draw named numbers as horizontal bars, with one colour for each group."""
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    for title, group in filter(lambda pair: pair[1], groups.items()):
        places = []
        for name in group:
            sharing = [key for key, other in groups.items() if name in other]
            places.append(
                names.index(name) + 0.27 * (sharing.index(title) - (len(sharing) - 1) / 2)
            )
        ax.barh(places, list(group.values()), 0.27 if len(groups) > 1 else 0.7, label=title)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.invert_yaxis()
    finish(ax, label)


def band(ax: Any, x: Array, lower: Array, upper: Array, label: str, name: str) -> None:
    """Draw a lower and an upper curve, and shade between them."""
    ax.fill_between(x, lower, upper, color="0.85", linewidth=0)
    ax.plot(x, lower, label="lower")
    ax.plot(x, upper, label="upper")
    ax.set_ylabel(name, parse_math=False)
    finish(ax, label)


def ranges(ax: Any, spans: dict[str, Any], label: str, logarithmic: bool = False) -> None:
    """Draw named intervals as bars. What is missing or unbounded is left out."""
    for place, span in enumerate(spans.values()):
        if span is not None and np.isfinite(ends := list(span)).all():
            ax.plot(ends, [place] * 2, "|-", linewidth=5, markersize=16, solid_capstyle="butt")
    ax.set_yticks(range(len(spans)), list(spans), parse_math=False)
    ax.set_ylim(len(spans) - 0.4, -0.6)
    if logarithmic:
        ax.set_xscale("log")
    finish(ax, label)
