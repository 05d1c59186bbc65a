"""Regenerate the stubs in annsvc/rpc/v1 and the copies in annsvc/protos, or with --check, fail if they are stale.

python protos/generate.py [--check]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet

PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "annsvc" / "rpc" / "v1"
SHIPPED = PROTOS.parent / "annsvc" / "protos"  # For users of the installed package who write in other languages.
COMMENTS = "comments.json"


def generate() -> dict[str, str]:
    """Each stub's text. Only messages: the server and the client read the methods off the service's descriptor."""
    sources = sorted(path.relative_to(PROTOS).as_posix() for path in PROTOS.rglob("*.proto"))
    with tempfile.TemporaryDirectory() as out:
        protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"--python_out={out}", f"--pyi_out={out}"]
        described = Path(out, "descriptors")
        protoc += [f"--descriptor_set_out={described}", "--include_source_info"]
        subprocess.run([*protoc, *sources], cwd=PROTOS, check=True)
        # protoc takes the Python package from the proto's path, but the stubs live one level further down.
        return {
            path.name: re.sub(r"annsvc\.v1(?= import |\.\w+_pb2')", "annsvc.rpc.v1", path.read_text())
            for path in Path(out).rglob("*_pb2.py*")
        } | {COMMENTS: comments(FileDescriptorSet.FromString(described.read_bytes()))}


def comments(described: FileDescriptorSet) -> str:
    """The comment of each message, field and method by its full name, as JSON. The stubs leave comments out."""
    found = {}
    for file in described.file:
        for place in file.source_code_info.location:
            match list(place.path):  # Field numbers of descriptor.proto, each followed by an index.
                case [4, message]:
                    name = file.message_type[message].name
                case [4, message, 2, field]:
                    name = f"{file.message_type[message].name}.{file.message_type[message].field[field].name}"
                case [6, service, 2, method]:
                    name = f"{file.service[service].name}.{file.service[service].method[method].name}"
                case _:
                    continue
            found[f"{file.package}.{name}"] = " ".join(place.leading_comments.split())
    return json.dumps(found, indent=0) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing, and exit with 1 if a stub is stale")
    check = parser.parse_args().check
    wanted = {STUBS / name: text for name, text in generate().items()}
    wanted |= {SHIPPED / path.relative_to(PROTOS): path.read_text() for path in PROTOS.rglob("*.proto")}
    made = *STUBS.glob("*_pb2.py*"), *STUBS.glob(COMMENTS), *SHIPPED.rglob("*.proto")
    present = {path: path.read_text() for path in made}
    stale = sorted(path for path in wanted.keys() | present.keys() if wanted.get(path) != present.get(path))
    if check and stale:
        sys.exit(f"out of date: {', '.join(path.name for path in stale)}; run python protos/generate.py")
    for path in stale:
        if path in wanted:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(wanted[path])
        else:
            path.unlink()


if __name__ == "__main__":
    main()
