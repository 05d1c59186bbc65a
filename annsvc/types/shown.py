"""How a result shows itself."""

from typing import TYPE_CHECKING

from annsvc.runtime import display

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Shown:
    """A result that prints as a table, at a prompt or in a notebook, and converts to pandas."""

    def __repr__(self) -> str:
        return display.of(self).text()

    def _repr_html_(self) -> str:
        return display.of(self).html()

    def to_pandas(self) -> "pandas.DataFrame":
        """One row for each hit, stored row or cell of a sweep; an audit is one row. Needs the `pandas` extra."""
        return display.of(self).frame()


class Plotted(Shown):
    def plot(self) -> "Figure":
        """The report's plots. Needs the `plot` extra."""
        return display.of(self).figure()
