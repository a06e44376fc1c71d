"""The ``bayesboot`` command."""

from bayesboot._cli.commands import main

__all__ = ["main"]
