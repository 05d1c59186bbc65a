"""Collections and aliases share one set of names. These are its rules, for one machine and for many."""

from collections.abc import Container, Mapping

from annsvc.errors import AlreadyExists, Error, FailedPrecondition, NotFound

SHARDS_NEED_RAY = "several shards need a server on a Ray cluster: annsvc serve --ray ADDRESS"


def no_such_collection(name: str, aliases: Mapping[str, str]) -> Error:
    if name in aliases:
        return FailedPrecondition(f'"{name}" is an alias of "{aliases[name]}", and a collection is needed here')
    return NotFound(f'there is no collection named "{name}"')


def name_refusal(name: str, names: Container[str], aliases: Mapping[str, str]) -> Error | None:
    """Why a new collection cannot have this name."""
    if name in names:
        return AlreadyExists(f'a collection named "{name}" already exists')
    return AlreadyExists(f'"{name}" is already an alias, of "{aliases[name]}"') if name in aliases else None


def alias_refusal(alias: str, name: str | None, names: Container[str], aliases: Mapping[str, str]) -> Error | None:
    """Why `alias` cannot stand for `name`, or be deleted if that is None."""
    if name is None:
        return None if alias in aliases else NotFound(f'there is no alias named "{alias}"')
    return name_refusal(alias, names, {}) if name in names else no_such_collection(name, aliases)
