"""PyMC in both directions. Imported only when it is used."""
