"""Warnings about units of measurement."""

from bayesboot._diagnostics.warning import Kind

UNIT_DIFFERS = Kind(
    "unit_differs",
    "{name} is labelled with the unit {own!r}, but the fit's is {unit!r}, and its numbers were "
    "taken as they are. Convert them, or correct the label.",
)
UNIT_IGNORED = Kind(
    "unit_ignored",
    "{argument} holds values in the unit {units}, which no column of the data is in. The unit is "
    "dropped and not converted. Give plain numbers, in the units that the data imply.",
)
