"""The releases of other libraries whose non-public layers annsvc has been tested with.

On any other release it keeps to the public interface. Add a release here once the tests pass with it.
"""

import logging

RELEASES = {"grpcio": ("1.86",), "numba": ("0.62", "0.68"), "uvicorn": ("0.58",)}


def allows(library: str, version: str, otherwise: str) -> bool:
    """Whether this version's non-public layer may be used. If not, a warning gives the cost, which is `otherwise`."""
    if ".".join(version.split(".")[:2]) in RELEASES[library]:
        return True
    remedy = f'pip install "{library}=={RELEASES[library][-1]}.*"'
    logging.getLogger("annsvc").warning(
        "annsvc is not tested with %s %s, so %s. To avoid that: %s", library, version, otherwise, remedy
    )
    return False
