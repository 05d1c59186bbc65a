"""Find the examples of a Markdown page, and run them as a reader would. CONTRIBUTING.md has the rules for pages.

python -m tests.support.manual                             lists the examples that are not run, with the reasons
python -m tests.support.manual PAGE... [--python PYTHON]   runs pages, with the annsvc that PYTHON has installed
"""

import argparse
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.support.server import environment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
OUTSIDE_THE_CHECKOUT = ("README.md", "tutorial.md")
_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_NOT_RUN = re.compile(r"^# Not run by the tests: (.+)$", re.MULTILINE)
_ADDRESS = re.compile(r"\b(127\.0\.0\.1|localhost):(\d{4,5})\b")
# What could reach past the servers that the page itself starts, or change the machine.
_FORBIDDEN = re.compile(
    r"(?:^|[\s(/;&|])(?:docker|kubectl|sudo|apt(?:-get)?|pip3?|uv|npm|npx|make|git|ssh|wget|pkill|killall|ray) "
    r"|--ray\b|\bray\.init|0\.0\.0\.0|\[::\]|(?<!\bfile)://(?!127\.0\.0\.1:|localhost:)"
    r"""|(?:--server[ =]|listen[ =]|LISTEN=|connect(?:_async)?\()["']?+(?!127\.0\.0\.1:|localhost:)"""
    r"|\bannsvc health(?!.*--server)",
    re.MULTILINE,
)
_SECONDS = 240  # For one example, which may have to compile every kernel.
# Each reads the names of files to run from one descriptor, and reports on another that one has ended.
_PYTHON = """
import sys
done, names = open(int(sys.argv[2]), "w", 1), {"__name__": "__main__"}
for line in open(int(sys.argv[1])):
    exec(compile(open(line.strip()).read(), line.strip(), "exec"), names)
    print(file=done)
"""
_SHELL = 'set -euo pipefail; _in=$1 _done=$2; while read -r -u "$_in" _file; do . "$_file"; echo >&"$_done"; done'


@dataclass(frozen=True)
class Example:
    page: Path
    line: int
    language: str
    code: str

    def __str__(self):
        return f"{self.page.name}:{self.line}"

    @property
    def excuse(self):
        """Why it is not run, if it says that it is not."""
        return (found := _NOT_RUN.search(self.code)) and found[1]

    @property
    def forbidden(self):
        """The first thing in it that a test must not do."""
        return (found := _FORBIDDEN.search(re.sub(r"(?m)(?:^|\s)# .*$", "", self.code))) and found[0].strip()


def fences(page):
    text = page.read_text()
    return [
        Example(page, text.count("\n", 0, found.start()) + 1, found[2], textwrap.dedent(found[3]))
        for found in _FENCE.finditer(text)
    ]


def examples(page):
    return [each for each in fences(page) if each.language in ("python", "sh")]


def run_page(page, folder, python=sys.executable):
    """Run the page's examples in order, in one shell and one Python, and return what they printed."""
    chosen = [each for each in examples(page) if not each.excuse]
    for example in chosen:
        assert not example.forbidden, f'{example} has "{example.forbidden}": mark it "# Not run by the tests: WHY"'
    (work := folder / "work").mkdir()
    if page.name not in OUTSIDE_THE_CHECKOUT:
        for name in ("examples", "protos"):
            shutil.copytree(ROOT / name, work / name, ignore=shutil.ignore_patterns("node_modules"))
    ports = _free_ports({"50051", *(port for each in chosen for _, port in _ADDRESS.findall(each.code))})
    path = os.pathsep.join([str(Path(python).parent), os.environ["PATH"]])
    variables = environment({"PATH": path, "ANNSVC_LISTEN": f"127.0.0.1:{ports['50051']}", "PYTHONUNBUFFERED": 1})
    variables = {name: value for name, value in variables.items() if not name.lower().endswith("_proxy")}
    commands = {"python": [python, "-c", _PYTHON], "sh": ["bash", "-c", _SHELL, "bash"]}
    with ExitStack() as stack, open(log := folder / "log", "a") as output:
        sessions = {}
        for example in chosen:
            if example.language not in sessions:
                session = _session(commands[example.language], work, variables, output)
                sessions[example.language] = stack.enter_context(session)
            code = _ADDRESS.sub(lambda found: f"{found[1]}:{ports[found[2]]}", example.code)
            (script := folder / page.name).write_text("\n" * example.line + code)  # So errors give the page's lines.
            print(f"--- {example}", file=output, flush=True)
            if not sessions[example.language](script):
                raise AssertionError(f"{example} failed:\n{example.code}\n{log.read_text(errors='replace')[-3000:]}")
    return log.read_text(errors="replace")


def _free_ports(written):
    with ExitStack() as stack:
        return {port: stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for port in written}


@contextmanager
def _session(command, folder, variables, output):
    """Gives a function that runs a file, and says whether it succeeded. All that it started ends with it."""
    (their_names, names), (done, their_done) = os.pipe(), os.pipe()
    process = subprocess.Popen(
        [*command, str(their_names), str(their_done)],
        cwd=folder,
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        pass_fds=(their_names, their_done),
        start_new_session=True,
    )

    def run(script):
        os.write(names, f"{script}\n".encode())
        deadline = time.monotonic() + _SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            if select.select([done], [], [], 0.1)[0]:
                return bool(os.read(done, 1))
        return False

    try:
        yield run
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        for descriptor in (their_names, names, done, their_done):
            os.close(descriptor)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    for page in options.pages:
        with tempfile.TemporaryDirectory() as folder:
            print(run_page(page, Path(folder), os.path.abspath(options.python)))
    for example in (each for page in options.pages or PAGES for each in examples(page) if each.excuse):
        print(f"{example} is not run: {example.excuse}")


if __name__ == "__main__":
    main()
