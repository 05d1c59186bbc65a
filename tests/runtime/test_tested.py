"""Non-public layers are used only on tested releases, which are those of the image."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from annsvc.runtime import tested

ROOT = Path(__file__).parents[2]
PINS = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if line[:1] != "#")


@pytest.mark.parametrize(
    ("version", "allowed"), [("0.58.0", True), ("0.58.12", True), ("0.580", False), ("1.0", False)]
)
def test_only_an_untested_release_is_warned_of(caplog, version, allowed):
    assert tested.allows("uvicorn", version, "it is slower") == allowed
    assert ('so it is slower. To avoid that: pip install "uvicorn==0.58.*"' in caplog.text) != allowed


def test_the_image_pins_what_it_needs_to_tested_releases():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for extra in ("formats", "web", "ray") for line in project["optional-dependencies"][extra]]
    for needed in map(Requirement, project["dependencies"] + extras):
        if not needed.marker or needed.marker.evaluate({"sys_platform": "linux"}):
            assert PINS[canonicalize_name(needed.name)] in needed.specifier
    assert all(tested.allows(library, PINS[library], "") for library in tested.RELEASES)
