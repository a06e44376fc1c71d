"""The noise around a curve: its loss, its working rows, its readings and its PyMC likelihood."""
