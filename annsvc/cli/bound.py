"""`annsvc bound`: the Johnson-Lindenstrauss bound, in either direction."""

import click

from annsvc.cli import output
from annsvc.reduce import bounds

_METHODS = {"gaussian": "jl", "achlioptas": "jl-sign, jl-sparse, jl-sphere"}


@click.command()
@click.option("-n", "--rows", type=int, required=True, help="The number of points.")
@click.option("--epsilon", type=float, help="Keep every squared distance within 1 ± this; tells the dimension.")
@click.option("--dim", type=int, help="The reduced dimension; tells the epsilon.")
@click.option("--delta", default=bounds.DELTA, show_default=True, help="The allowed chance that some pair fails.")
@output.json_option
def bound(rows: int, epsilon: float | None, dim: int | None, delta: float, as_json: bool) -> None:
    """Tell what dimension the JL lemma needs for an epsilon, or what epsilon it promises at a dimension.

    The bound covers the worst pair of any data. Neighbour search usually needs far fewer dimensions: measure
    with `annsvc sweep`.
    """
    if rows < 2:
        raise click.UsageError(f"--rows must be at least 2, not {rows}")
    found: dict[str, tuple[int, float | None]]
    if epsilon is not None and dim is None:
        found = {name: (bounds.jl_dim(rows, epsilon, delta, name), epsilon) for name in _METHODS}
    elif dim is not None and epsilon is None:
        found = {name: (dim, bounds.jl_epsilon(rows, dim, delta, name)) for name in _METHODS}
    else:
        raise click.UsageError("give either --epsilon or --dim")
    if as_json:
        answers = {name: {"dim": d, "epsilon": e} for name, (d, e) in found.items()}
        output.print_json({"rows": rows, "delta": delta, **answers})
        return
    output.echo(f"All squared distances among {rows:,} points stay within 1 ± ε, with probability {1 - delta:.10g}:\n")
    output.print_table(
        ["bound", "methods", "dimension", "ε"],
        [(name, _METHODS[name], f"{d:,}", f"{e:.4g}" if e else "no promise") for name, (d, e) in found.items()],
        left=(0, 1),
    )
