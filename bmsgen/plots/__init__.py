"""Figures, as PNG bytes. They need no display and leave matplotlib's global state alone."""

import io

from matplotlib.figure import Figure


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        if axes.get_label() != "<colorbar>":
            axes.grid(alpha=0.3)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
