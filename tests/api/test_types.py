"""The public interface has real types."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import annsvc

PROGRAM = Path(__file__).with_name("typed_program.py")
USES = {
    "blocking": (annsvc.Database, annsvc.Collection, annsvc.Job),
    "awaiting": (annsvc.AsyncDatabase, annsvc.AsyncCollection, annsvc.AsyncJob),
    "results": (annsvc.Neighbors, annsvc.Rows, annsvc.AuditReport, annsvc.SweepTable, annsvc.CheckReport),
}


@pytest.mark.parametrize("function", USES)
def test_the_typed_program_uses_every_public_method(function):
    [tree] = [node for node in ast.parse(PROGRAM.read_text()).body if getattr(node, "name", "") == function]
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for kind in USES[function]:
        public = {name for name in dir(kind) if name[0] != "_"} - getattr(kind, "__dataclass_fields__", {}).keys()
        assert public - used == set()


def test_the_typed_program_passes_mypy_strict(tmp_path):
    # As for an installed package, only the program's own errors count, and not those in the generated stubs.
    (config := tmp_path / "mypy.ini").write_text("[mypy]\nfollow_imports = silent\nfollow_imports_for_stubs = True\n")
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file", config, PROGRAM]
    result = subprocess.run([*command, "--cache-dir", tmp_path], cwd=PROGRAM.parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
