"""The runner of the manual fails when an example does, and runs nothing that it must not."""

import pytest

from tests.support import manual


@pytest.fixture
def run(tmp_path):
    def run(*blocks):
        (page := tmp_path / "source" / "page.md").parent.mkdir()
        page.write_text("".join(f"Text.\n\n```{language}\n{code}\n```\n" for language, code in blocks))
        return manual.run_page(page, tmp_path)

    return run


def test_examples_share_their_names_and_files(run):
    blocks = ("python", "n = 6"), ("sh", "M=7"), ("sh", "echo $M > m"), ("python", "print(n * int(open('m').read()))")
    assert "\n42\n" in run(*blocks)


@pytest.mark.parametrize("block", [("python", "1 / 0"), ("sh", "false\ntrue"), ("sh", "false | cat"), ("sh", "exit 0")])
def test_a_failing_example_is_named(run, block):
    with pytest.raises(AssertionError, match=r"page\.md:3 failed"):
        run(block)


def test_a_marked_example_is_never_run(run, tmp_path):
    run(("sh", "# Not run by the tests: needs a reader.\ntouch marked"), ("sh", "touch plain"))
    assert (tmp_path / "work/plain").exists() and not (tmp_path / "work/marked").exists()


def test_nothing_of_a_page_runs_if_it_has_something_forbidden(run, tmp_path):
    with pytest.raises(AssertionError, match='has "docker"'):
        run(("sh", "touch first"), ("sh", "echo docker run"))
    assert not (tmp_path / "work").exists()


@pytest.mark.parametrize(
    "code, forbidden",
    [
        ("ray start --head", True),
        (".venv/bin/pip install .", True),
        ("annsvc serve --listen 0.0.0.0:50051", True),
        ("annsvc info --server db.example:50051", True),
        ("annsvc health", True),
        ("curl https://db.example/", True),
        ('annsvc.connect("db.example:50051")', True),
        ('annsvc.connect("127.0.0.1:50051")  # or make one', False),
        ("curl http://127.0.0.1:8080/ && annsvc health --server 127.0.0.1:50051", False),
    ],
)
def test_what_could_leave_the_page_is_recognised(code, forbidden):
    assert bool(manual.Example(manual.PAGES[0], 1, "sh", code).forbidden) == forbidden
