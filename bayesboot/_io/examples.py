"""Published measurements to try the package on."""

from importlib import resources
from typing import NamedTuple

import pandas as pd

from bayesboot._arguments import check_choice


class Example(NamedTuple):
    """The model that ``bayesboot example`` fits to a data set."""

    formula: str
    start: dict[str, float]
    cluster: str | None = None


EXAMPLES = {
    "chwirut1": Example("y ~ exp(-b1*x) / (b2 + b3*x)", {"b1": 0.1, "b2": 0.01, "b3": 0.02}),
    "puromycin": Example("rate ~ Vm[state]*conc / (K + conc)", {"Vm": 200, "K": 0.05}),
    "dnase": Example(
        "density ~ A + (B - A) / (1 + exp((xmid - log(conc))/scal))",
        {"A": 0, "B": 2.4, "xmid": 1.5, "scal": 1},
        cluster="Run",
    ),
    "theoph": Example(
        "conc ~ Dose*exp(lKe + lKa - lCl) * (exp(-exp(lKe)*Time) - exp(-exp(lKa)*Time))"
        " / (exp(lKa) - exp(lKe))",
        {"lKe": -2.5, "lKa": 0.5, "lCl": -3},
        cluster="Subject",
    ),
}


def load_example(name: str) -> pd.DataFrame:
    """Load a published data set.

    Parameters
    ----------
    name : {"chwirut1", "puromycin", "dnase", "theoph"}
        ``chwirut1``: ultrasonic response ``y`` by metal distance ``x`` (Chwirut, 1979), from
        NIST's Statistical Reference Datasets.
        ``puromycin``: reaction ``rate`` by substrate ``conc`` and ``state`` (Treloar, 1974).
        ``dnase``: optical ``density`` by protein ``conc`` and assay ``Run`` (Davidian and
        Giltinan, 1995).
        ``theoph``: theophylline ``conc`` by ``Time`` and ``Subject``, with ``Dose`` and ``Wt``
        (Upton, in Boeckmann, Sheiner and Beal, 1994).
        The last three are as in R's ``datasets`` package.

    Returns
    -------
    pandas.DataFrame
        A new copy.
    """
    name = check_choice("example", name.lower() if isinstance(name, str) else name, EXAMPLES)
    path = resources.files("bayesboot._io").joinpath("data", f"{name}.csv")
    with path.open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")
