"""An index and its evidence, in plain sentences."""

from annsvc.index.layout import Index
from annsvc.index.linking import FAR
from annsvc.tuning.calibration import FEWEST_ROWS, Calibration
from annsvc.types import ReindexRequest

_CAVEATS = {
    "given": " Any others that you gave chose the index, so they cannot vouch for it.",
    "stand-in": " They are made from the rows, to be as hard as real queries; yours have not been seen yet.",
    "held-out": " Those are rows, and real queries are often harder.",
}


def describe(index: Index, calibration: Calibration, request: ReindexRequest, *, refused: bool = False) -> str:
    """`refused` is for an index that will not be used."""
    encoder, whole = index.encoder, len(index.encoder.mean)
    built = f"{encoder.method} at {encoder.dim} of {whole} dimensions" + " in 4-bit codes" * (encoder.bits == 4)
    built += " and links for far queries" * (index.kind == "graph" and index.linking == FAR)
    if calibration.rows < FEWEST_ROWS:
        return (
            f"The index is {built}. But {calibration.rows:,} rows are no evidence of its recall on those to come, "
            f"so queries are searched exactly until it has been measured on {FEWEST_ROWS:,} or more."
        )
    source = calibration.query_source.replace("stand-in", "synthetic")
    reached = (
        f"recall@{calibration.k} of {calibration.recall:.3f} (at least {calibration.recall_low:.3f}) "
        f"on {calibration.query_count:,} {source} queries at width {calibration.width}"
    )
    caveat = _CAVEATS.get(calibration.query_source, "")
    if not calibration.met:
        bounds = [name for name in ("method", "reduced_dim", "kind", "max_index_bytes") if getattr(request, name)]
        advice = f"Relax {' or '.join(bounds)}, or lower the target" if bounds else "Lower the target"
        short = f"The target of {calibration.target:g} is out of reach: the best found, {built}, gives {reached}."
        if refused:
            return f"{short} {advice}, or query with exact=True. The index in use is unchanged."
        if calibration.is_exact and calibration.query_source == "stand-in":
            until = "until real ones, given or live, show that the index meets the target"
            return f"{short} So queries that name no width are searched exactly, {until}.{caveat}"
        if calibration.is_exact:
            return f"{short} So queries that name no width are searched exactly. {advice}, for more speed.{caveat}"
        return f"With {built}, the index reaches {reached}: too few to be sure of {calibration.target:g}.{caveat}"
    if encoder.dim == whole and request.reduced_dim is None and request.model is None:
        return f"Reduction does not pay on these rows, so all {whole} dimensions are kept, for {reached}.{caveat}"
    return f"With {built}, the index reaches {reached}.{caveat}"
