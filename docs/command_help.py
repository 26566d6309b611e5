"""The command line's help, with its examples marked as code for Sphinx."""

import argparse

from liftcore.cli import command_parser


def parser_for_the_site() -> argparse.ArgumentParser:
    parser = command_parser()
    commands = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        command.epilog = (command.epilog or "").replace("example:\n", "Example::\n\n")
    return parser
