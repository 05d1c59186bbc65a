"""The `annsvc` command: arguments in; tables, progress bars and JSON out."""

import importlib
import io
import sys
from typing import Any

import click

import annsvc

# name: (module, summary). A module is imported only when its command runs, so that --help answers at once.
_COMMANDS = {
    "demo": ("demo", "Start a server, index, query, and compare the reduction methods."),
    "serve": ("serve", "Run the gRPC server."),
    "health": ("serve", "Exit with 0 if a server is serving."),
    "index": ("load", "Load files into a collection, and tune its index."),
    "query": ("query", "Find nearest neighbours."),
    "count": ("documents", "Count the rows that match a filter and keywords."),
    "facets": ("documents", "Count the rows for each value of a field."),
    "page": ("documents", "List rows, in the order of their ids or of a field."),
    "replace": ("documents", "Swap the rows that match a filter for those of files, in one step."),
    "update": ("update", "Change rows' metadata, by id or by filter."),
    "alias": ("alias", "List, set or delete the other names of collections."),
    "info": ("info", "List the collections, or describe one."),
    "reindex": ("tune", "Build a new index, for a recall target or with given settings."),
    "rollback": ("tune", "Return to the previous index."),
    "configure": ("configure", "Set the target, the fields of text, times and expiry, and other settings."),
    "audit": ("audit", "Measure the live index's recall and distortion."),
    "sweep": ("audit", "Compare methods and dimensions, on a collection or a file."),
    "export": ("export", "Write a collection to Parquet or JSON Lines."),
    "compact": ("maintain", "Give back the space of deleted and replaced rows."),
    "check": ("maintain", "Verify checksums, and rebuild a damaged index."),
    "salvage": ("salvage", "Copy what can be verified of a damaged collection to a new folder."),
    "drop": ("maintain", "Delete a collection."),
    "backup": ("backup", "Copy collections to one file, while writes go on."),
    "restore": ("backup", "Create collections from a backup, or as a bucket had them at some time."),
    "upload": ("bucket", "Copy a data folder's collections to a bucket."),
    "fit": ("fit", "Fit a reduction method to a file."),
    "transform": ("fit", "Apply a fitted model to a file."),
    "bound": ("bound", "Tell what dimension the JL lemma needs, or what it promises."),
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(importlib.import_module(f"annsvc.cli.{_COMMANDS[cmd_name][0]}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        from annsvc.runtime.notices import inert

        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.show(shown := io.StringIO())
            click.echo(inert(shown.getvalue()), nl=False, err=True)
            sys.exit(error.exit_code)
        except BrokenPipeError:
            raise  # Click ends quietly, as `annsvc ... | head` expects.
        except (annsvc.Error, OSError) as error:
            click.echo(inert(f"Error: {error}"), err=True)
            sys.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(annsvc.__version__, prog_name="annsvc")
def main() -> None:
    """Nearest-neighbour search at the recall you name."""
