"""What all figures share: axes, labels and colours."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from pmst.data import Schema

# From Okabe and Ito's palette, which is safe for colour-blind readers.
BLUE, GREY = "#0072B2", "#777777"


def panels(
    ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (5.5, 3.8)
) -> tuple[Figure, list[Any]]:
    """The user's axes, or a new figure that has this many."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"This figure has {count} panels, and ax= holds {len(axes)} axes.")
        return axes[0].figure, axes
    # Importing pyplot picks a back end, which `import pmst` should not do.
    from matplotlib import pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def shades(count: int) -> np.ndarray:
    """Colours for ordered curves."""
    return colormaps["viridis"](np.linspace(0, 0.85, count))


def labelled(name: Any, unit: str | None) -> str:
    """A name with its unit, if that is known."""
    return f"{name} ({unit.replace('degrees_', '° ')})" if unit and unit != "1" else str(name)


def gaussian_unit(schema: Schema, squared: bool, link: str | None = None) -> str | None:
    """The unit of the transformed response, or of its square."""
    transform, unit = link or schema.transform.name, schema.units
    if transform is None:
        return unit and (f"({unit})²" if squared else unit)
    return (
        (unit if squared else unit and f"√{unit}") if transform == "sqrt" else f"{transform} scale"
    )
