import json

import pytest
from click.testing import CliRunner

from annsvc.cli import main


def bound(*arguments):
    return CliRunner().invoke(main, ["bound", *arguments])


def test_the_dimension_for_an_epsilon_gives_that_epsilon_back():
    answer = json.loads(bound("-n", "60000", "--epsilon", "0.2", "--json").stdout)
    assert (answer["gaussian"]["dim"], answer["achlioptas"]["dim"]) == (2829, 2885)
    reverse = json.loads(bound("-n", "60000", "--dim", "2829", "--json").stdout)
    assert reverse["gaussian"]["epsilon"] == pytest.approx(0.2, abs=1e-4)


def test_a_small_dimension_promises_nothing():
    assert "no promise" in bound("-n", "60000", "--dim", "64").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-n 100", "either --epsilon or --dim"),
        ("-n 100 --dim 5 --epsilon 0.1", "either --epsilon or --dim"),
        ("-n 1 --dim 5", "at least 2"),
        ("-n 100 --dim 0", "dim must be"),
        ("-n 100 --epsilon 1.5", "epsilon must be a number above 0 and below 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    result = bound(*arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr
