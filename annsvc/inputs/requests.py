"""The arguments of each call, checked against the schema and the limits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from annsvc.errors import AlreadyExists, InvalidArgument, ResourceExhausted
from annsvc.inputs import filters
from annsvc.inputs.labels import check_relevant
from annsvc.inputs.languages import check_language
from annsvc.inputs.rows import check_ids, check_metadata, check_vectors
from annsvc.runtime import limits
from annsvc.types import (
    BITS,
    DEFAULT_K,
    INDEX_KINDS,
    METRICS,
    SERVED_METHODS,
    AuditRequest,
    DenseModel,
    Filter,
    ReindexRequest,
    Schema,
    Settings,
    SweepRequest,
    UpdateRequest,
)

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}")
_MAX_SEED = 2**63 - 1
_WIDEST_DEFAULT = 4096  # Of a sweep's dimensions. A square matrix of this side takes 64 MB.


def check_name(name: object) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InvalidArgument(
            f"{name!r:.140} is not a collection name: use 1 to 128 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit"
        )
    return name


def check_integer(name: str, value: object, low: int, high: int) -> int:
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InvalidArgument(f"{name} must be an integer from {low:,} to {high:,}, not {value!r:.40}")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise InvalidArgument(f"{name} must be one of {', '.join(choices)}, not {value!r:.40}")
    return value


def check_schema(name: object, dim: object, metric: object, id_type: object) -> Schema:
    return Schema(
        check_name(name),
        check_integer("dim", dim, 1, limits.MAX_DIM),
        check_choice("metric", metric, METRICS),
        check_choice("id_type", id_type, ("int", "str")),
    )


def check_same_schema(existing: Schema, wanted: Schema) -> None:
    for part, has, wants in (
        ("dim", existing.dim, wanted.dim),
        ("metric", existing.metric, wanted.metric),
        ("id_type", existing.id_type, wanted.id_type),
    ):
        if has != wants:
            raise AlreadyExists(f'collection "{existing.name}" already exists with {part} {has}, not {wants}')


def is_unicode(value: object) -> bool:
    """A str may hold lone surrogates, which can be neither stored nor sent."""
    return isinstance(value, str) and value.encode(errors="ignore").decode() == value


def check_field(name: str, value: Any) -> str:
    if not is_unicode(value) or not 0 < len(value) <= limits.MAX_FIELD_CHARACTERS or value.startswith("$"):
        raise InvalidArgument(f"{name} must be the name of a metadata field, not {value!r:.40}")
    return str(value)


def check_fields(name: str, given: Any, most: int = limits.MAX_CHOSEN_FIELDS) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InvalidArgument(f'{name} must be a list of field names, such as ["title"], not {given!r:.40}')
    names = tuple(dict.fromkeys(check_field(f"each of {name}", each) for each in given))
    if len(names) > most:
        raise InvalidArgument(f"{name} names {len(names):,} fields; the limit is {most:,}")
    return names


def check_flag(name: str, value: object) -> bool | None:
    if value is None:
        return None
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise InvalidArgument(f"{name} must be true or false, not {value!r:.40}")
    return bool(value)


def _field_or_none(name: str, value: Any) -> str | None:
    """A setting that "" switches off."""
    return None if value is None else "" if isinstance(value, str) and not value else check_field(name, value)


def check_settings(given: Settings) -> Settings:
    k, bound = given.k, given.max_index_bytes
    return Settings(
        auto_retune=check_flag("auto_retune", given.auto_retune),
        keep_queries=check_flag("keep_queries", given.keep_queries),
        text_field=_field_or_none("text_field", given.text_field),
        text_language=None if given.text_language is None else check_language(given.text_language),
        expiry_field=_field_or_none("expiry_field", given.expiry_field),
        time_fields=check_fields("time_fields", given.time_fields, limits.MAX_TIME_FIELDS),
        target_recall=check_target(given.target_recall),
        k=None if k is None else check_integer("k", k, 1, limits.MAX_K),
        max_index_bytes=None if bound is None else check_integer("max_index_bytes", bound, 0, 2**63 - 1),
    )


def check_filter(where: Filter | None) -> Filter | None:
    """The filter, or None for an empty one."""
    return None if where is None or (type(where) is dict and not where) else filters.checked(where) or None


def _selection(call: str, schema: Schema, ids: Any, where: Filter | None) -> tuple[np.ndarray | None, Filter | None]:
    """Exactly one of the two. An empty filter becomes an empty list of ids, lest a slip reach every row."""
    if (ids is None) == (where is None):
        raise InvalidArgument(f"{call} takes either ids or a filter")
    if where := check_filter(where):
        return None, where
    return check_ids(schema, [] if ids is None else ids)[0], None


def check_delete(schema: Schema, ids: Any, where: Filter | None) -> tuple[np.ndarray | None, Filter | None]:
    return _selection("delete", schema, ids, where)


def check_update(schema: Schema, ids: Any, where: Filter | None, metadata: Any) -> UpdateRequest:
    chosen, matching = _selection("update", schema, ids, where)
    if metadata is None:
        raise InvalidArgument("update needs metadata: the fields to set, with None (null in JSON) for those to remove")
    if isinstance(metadata, Mapping):
        patches = check_metadata([metadata], 1)
    elif ids is None or chosen is None:
        raise InvalidArgument(f"with a filter, metadata must be one dict for all the rows, not {metadata!r:.40}")
    else:
        patches = check_metadata(metadata, len(chosen))
    return UpdateRequest(chosen, matching, [patch or "{}" for patch in patches or ()])


def check_sample(count: object, seed: object) -> tuple[int, int]:
    return check_integer("count", count, 1, limits.MAX_PAGE_ROWS), check_integer("seed", seed, 0, _MAX_SEED)


def check_target(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.floating) or not 0 < value <= 1:
        raise InvalidArgument(f"target_recall must be above 0 and at most 1, not {value!r:.40}")
    return float(value)


def check_width(value: object) -> int | None:
    return None if value is None else check_integer("width", value, 1, limits.MAX_WIDTH)


def check_work(queries: int, k: int, width: int | None, what: str = "k") -> None:
    if queries * k <= limits.MAX_RESULTS and not width:
        return
    for name, each, limit in ((what, k, limits.MAX_RESULTS), ("width", width or 0, limits.MAX_CANDIDATES)):
        if queries * each > limit:
            raise ResourceExhausted(
                f"{queries:,} queries × {name} {each:,} is more than the limit of {limit:,} a call; send fewer at once"
            )


def _sample(schema: Schema, queries: Any, k: object, width: int | None = None) -> tuple[np.ndarray | None, int]:
    """The queries that a job measures recall on, copied because the job outlives the call, and its k."""
    k = check_integer("k", k, 1, limits.MAX_K)
    if queries is None:
        return None, k
    checked, _ = check_vectors(schema, queries)
    if not len(checked):
        raise InvalidArgument("queries is empty; leave it out to measure on held-out rows")
    if len(checked) > limits.MAX_AUDIT_QUERIES:
        raise ResourceExhausted(f"{len(checked):,} queries is more than the limit of {limits.MAX_AUDIT_QUERIES:,}")
    check_work(len(checked), k, width)
    return checked.copy(), k


def _model(schema: Schema, model: Any) -> DenseModel:
    if not all(hasattr(model, name) for name in ("method", "mean", "matrix")):
        raise InvalidArgument("model must be a linear projection, such as annsvc.reduce.fit returns")
    try:
        mean, matrix = (np.array(part, np.float32, order="C") for part in (model.mean, model.matrix))
    except (TypeError, ValueError, OverflowError):
        raise InvalidArgument("the model's mean and matrix must be a vector and a matrix of numbers") from None
    if matrix.ndim != 2 or mean.shape != (schema.dim,) or not 1 <= matrix.shape[1] <= len(matrix) == schema.dim:
        raise InvalidArgument(
            f'the model has shape {matrix.shape}, but collection "{schema.name}" needs ({schema.dim}, d), '
            f"with d from 1 to {schema.dim}"
        )
    if not (np.abs(mean).max() <= limits.MAX_MAGNITUDE and 0 < np.abs(matrix).max() <= limits.MAX_MAGNITUDE):
        raise InvalidArgument("the model is all zeros, or holds NaN, infinity or huge values")
    return DenseModel(str(model.method)[:64], mean, matrix)


def check_reindex(
    schema: Schema,
    method: object,
    reduced_dim: object,
    kind: object,
    target_recall: object,
    k: object,
    max_index_bytes: object,
    queries: Any,
    model: Any,
    seed: object,
    options: Mapping[str, Any],
    automatic: object,
) -> ReindexRequest:
    if model is not None and (method is not None or reduced_dim is not None or options):
        raise InvalidArgument("a model already fixes the method, its options and reduced_dim: give one or the other")
    if options and method is None:
        raise InvalidArgument(f"unknown argument {next(iter(options))!r}; a method's options need method= as well")
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    for name, value in plain.items():
        if not isinstance(value, bool | int | float | str):
            raise InvalidArgument(f"the option {name} must be a number, string or boolean, not {value!r:.40}")
    sample, checked_k = _sample(schema, queries, DEFAULT_K if k is None else k)
    return ReindexRequest(
        None if method is None else check_choice("method", method, SERVED_METHODS),
        None if reduced_dim is None else check_integer("reduced_dim", reduced_dim, 1, schema.dim),
        None if kind is None else check_choice("kind", kind, INDEX_KINDS),
        check_target(target_recall),
        None if k is None else checked_k,
        None if max_index_bytes is None else check_integer("max_index_bytes", max_index_bytes, 0, 2**63 - 1),
        sample,
        None if model is None else _model(schema, model),
        check_integer("seed", seed, 0, _MAX_SEED),
        plain,
        bool(check_flag("automatic", automatic)),
    )


def check_audit(
    schema: Schema, k: object, queries: Any, width: object, seed: object, where: Filter | None = None
) -> AuditRequest:
    width = check_width(width)
    sample, k = _sample(schema, queries, k, width)
    return AuditRequest(k, sample, width, check_integer("seed", seed, 0, _MAX_SEED), check_filter(where))


def check_sweep(
    schema: Schema,
    methods: Any,
    dims: Any,
    k: object,
    queries: Any,
    seed: object,
    rerank: object = None,
    bits: Any = None,
    relevant: Any = None,
    known_methods: Sequence[str] = SERVED_METHODS,
) -> SweepRequest:
    # Whoever compares bits also wants to know what rounding alone does, which is `truncate` at the full dimension.
    if methods is None:
        methods = ("jl", "pca", "diffred") if bits is None else ("jl", "pca", "diffred", "truncate")
    if dims is None:
        dims = [dim for dim in (8, 16, 32, 64, 128, 256) if dim < schema.dim] or [schema.dim]
        if bits is not None:
            dims += [dim for dim in (512, 1024, schema.dim) if dim <= min(schema.dim, _WIDEST_DEFAULT)]
    methods, dims = ([each] if np.ndim(each) == 0 else list(each) for each in (methods, dims))
    if not methods or not dims:
        raise InvalidArgument("a sweep needs at least one method and one dimension")
    if len(methods) * len(dims) > limits.MAX_SWEEP_CELLS:
        raise ResourceExhausted(
            f"{len(methods)} methods × {len(dims)} dimensions is more than the limit of {limits.MAX_SWEEP_CELLS} cells"
        )
    sample, k = _sample(schema, queries, k)
    depth = None if rerank is None else check_integer("rerank", rerank, 0, 2 * limits.MAX_K)
    if depth and depth < k:
        raise InvalidArgument(f"rerank must be 0, for none, or at least k, which is {k:,}, not {depth:,}")
    if depth and sample is not None and len(sample) * depth > 10 * limits.MAX_RESULTS:  # The default's most.
        raise ResourceExhausted(
            f"{len(sample):,} queries × a rerank of {depth:,} is more than the limit of {10 * limits.MAX_RESULTS:,}"
        )
    return SweepRequest(
        tuple(dict.fromkeys(check_choice("method", method, known_methods) for method in methods)),
        tuple(sorted({check_integer("each dimension", dim, 1, schema.dim) for dim in dims})),
        k,
        sample,
        check_integer("seed", seed, 0, _MAX_SEED),
        depth,
        _bits(32 if bits is None else bits),
        check_relevant(schema, relevant, sample),
    )


def _bits(given: Any) -> tuple[int, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed or any(
        type(each) is bool or not isinstance(each, int | np.integer) or each not in BITS for each in listed
    ):
        raise InvalidArgument(f"bits must be one or more of {', '.join(map(str, BITS))}, not {given!r:.40}")
    return tuple(each for each in BITS if each in listed)
