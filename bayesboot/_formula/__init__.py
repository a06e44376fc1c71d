"""Formulas and traced functions as one expression graph, with exact derivatives."""
