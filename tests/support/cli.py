"""Run `annsvc` commands in this process."""

import json

from click.testing import CliRunner

from annsvc.cli import main


def run(*args, status=0, input=None):
    result = CliRunner().invoke(main, list(map(str, args)), input=input, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*args, **options):
    return json.loads(run(*args, "--json", **options).stdout)


def refusal(*args):
    """What a command that must refuse says."""
    return run(*args, status=2).stderr
