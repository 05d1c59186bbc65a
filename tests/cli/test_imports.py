"""What a command imports decides how soon it answers, and what a client must have installed."""

import json
import subprocess
import sys

import annsvc
from annsvc.cli import _COMMANDS
from tests.support.server import environment

SCRIPT = """
import json, sys
from annsvc.cli import main
for command in json.loads(sys.argv[1]):
    assert main(command.split(), standalone_mode=False) in (None, 0), command
print(json.dumps(list(sys.modules)))
"""


def imported_by(*commands):
    command = [sys.executable, "-c", SCRIPT, json.dumps(commands)]
    result = subprocess.run(command, capture_output=True, text=True, env=environment())
    assert result.returncode == 0, result.stderr
    return set(json.loads(result.stdout.splitlines()[-1]))


def test_the_list_of_commands_needs_not_even_numpy():
    assert not imported_by("--help") & {"numpy", "rich", "grpc"}


def test_no_commands_help_loads_a_heavy_library():
    heavy = {"faiss", "numba", "grpc", "matplotlib", "sklearn", "scipy", "pyarrow", "h5py", "ray"}
    assert not imported_by(*(f"{name} --help" for name in _COMMANDS)) & heavy


def test_every_command_works_through_a_server_without_faiss_or_numba(data, served, vectors):

    annsvc.reduce.fit("pca", vectors[0], 8).save("m.model")
    commands = (
        "index items rows.npy --method pca --dim 12",
        "reindex items --model m.model",
        "rollback items",
        "configure items --auto-retune",
        "query items queries.npy",
        "info",
        "info items",
        "audit items --queries queries.npy --html a.html",
        "sweep items --dims 4",
        "export items out.jsonl",
        "compact items",
        "check",
        "backup b.annsvc",
        "drop items --yes",
        "restore b.annsvc",
    )
    imported = imported_by(*(f"{command} --server {served}" for command in commands))
    assert "grpc" in imported
    assert not imported & {"faiss", "numba"}
