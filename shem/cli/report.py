"""shem-report: runs and sweeps as a table, a CSV file or an HTML page."""

import argparse
import sys
from pathlib import Path

from shem.cli.messages import add_version_option, exit_on_error, say
from shem.errors import ShemError
from shem.report.output import save
from shem.report.records import as_csv
from shem.report.runs import collect
from shem.report.setting import settings
from shem.report.spreadsheet import printable
from shem.report.summary import unfinished
from shem.report.terminal import show_report, standard_console


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="shem-report",
        description="Show one run's datasheet, or compare runs with one row for each setting.",
        epilog="The status is 0 if every path was read and every job finished. Otherwise the rest is still reported.",
    )
    parser.add_argument("paths", nargs="+", metavar="PATH", help="a run, or a folder with runs at any depth")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="also write a .html or .csv file")
    add_version_option(parser)
    arguments = parser.parse_intermixed_args()
    with exit_on_error():
        output = arguments.output
        if output and output.suffix.lower() not in (".html", ".htm", ".csv"):
            raise ShemError(f"-o must name a .html or .csv file, but it is {output}.")
        runs, problems = collect(arguments.paths)
        for problem in problems:
            say("error", printable(problem))
        if runs and output and output.suffix.lower() == ".csv":
            save(output, as_csv(runs, problems))
        elif runs and output:
            from shem.report.page import render

            save(output, render(runs, problems))
        show_report(settings(runs), standard_console())
        notes = unfinished(runs)
        for note in notes:
            say("warning", printable(note))
        if problems or notes:
            sys.exit(1)
