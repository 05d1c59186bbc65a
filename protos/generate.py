"""Regenerate the Python stubs in annsvc/rpc/v1, or with --check, fail if they are out of date.

python protos/generate.py [--check]
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "annsvc" / "rpc" / "v1"


def generate() -> dict[str, str]:
    """Each stub's text. Only messages: the server and the client read the methods off the service's descriptor."""
    sources = sorted(path.relative_to(PROTOS).as_posix() for path in PROTOS.rglob("*.proto"))
    with tempfile.TemporaryDirectory() as out:
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"--python_out={out}", f"--pyi_out={out}"]
        subprocess.run([*protoc, *sources], cwd=PROTOS, check=True)
        # protoc takes the Python package from the proto's path, but the stubs live one level further down.
        return {
            path.name: re.sub(r"annsvc\.v1(?= import |\.\w+_pb2')", "annsvc.rpc.v1", path.read_text())
            for path in Path(out).rglob("*_pb2.py*")
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing, and exit with 1 if a stub is stale")
    check = parser.parse_args().check
    wanted, present = generate(), {path.name: path.read_text() for path in STUBS.glob("*_pb2.py*")}
    stale = sorted(name for name in wanted.keys() | present.keys() if wanted.get(name) != present.get(name))
    if check and stale:
        sys.exit(f"out of date: {', '.join(stale)}; run python protos/generate.py")
    for name in stale:
        if name in wanted:
            (STUBS / name).write_text(wanted[name])
        else:
            (STUBS / name).unlink()


if __name__ == "__main__":
    main()
