"""The command line."""

from rtclean.cli.program import main, parser

__all__ = ["main", "parser"]
