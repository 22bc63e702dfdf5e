"""shem-export: a run's design in physical units, as JSON, CSV or a SPICE netlist."""

import argparse
import sys
from pathlib import Path

from shem import notices
from shem.cli.messages import add_version_option, exit_on_error, say
from shem.report.export import FORMATS, export, exports
from shem.report.output import save
from shem.report.spreadsheet import printable
from shem.runs.store.results import read_run


class _Warnings(notices.Listener):
    def warn(self, message: str) -> None:
        say("warning", printable(message))


def main() -> None:
    parser = argparse.ArgumentParser(prog="shem-export", description="Write a run's design in physical units.")
    parser.add_argument("run", metavar="RUN", help="a run folder")
    parser.add_argument("--format", choices=FORMATS, required=True)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="the default is standard output")
    add_version_option(parser)
    arguments = parser.parse_args()
    with exit_on_error(), notices.heard_by(_Warnings()):
        run = read_run(arguments.run)
        texts = exports(run, arguments.format) if arguments.output else {"": export(run, arguments.format)}
        if run.status != "finished":
            say("warning", printable(f"{run.folder} is {run.status}, so this is the design at its last checkpoint."))
        for bench, text in texts.items():
            if not arguments.output:
                sys.stdout.buffer.write(text.encode())
            elif len(texts) == 1:
                save(arguments.output, text)
            else:
                save(path := arguments.output.with_stem(f"{arguments.output.stem}_{bench}"), text)
                print(printable(f"Wrote {path}."))
