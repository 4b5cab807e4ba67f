"""Running in a Jupyter notebook."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def show_once(figure: "Figure") -> None:
    """A notebook draws a cell's value, and then every figure that pyplot still holds. This one may be both."""
    from IPython.display import display
    from matplotlib import pyplot

    def draw() -> None:
        del vars(figure)["_ipython_display_"]
        pyplot.close(figure)
        display(figure)

    vars(figure)["_ipython_display_"] = draw
