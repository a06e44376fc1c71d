"""The named curves: for each its formula, its starts and its orientation.

To add one, add an entry to `CURVES`. Starts are needed only for the arguments in which the curve
is not linear. Each combination is tried, with the others solved for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesboot._arrays import Array

_SLOPES = (-2.5, -0.8, 0.8, 2.5)  # of a dose-response curve; 1 is the law of mass action


class Rows:
    """Typical values for each kind of argument, from one data set.

    `known` holds the arguments that depend on no parameter, the predictor `x` among them.
    """

    def __init__(self, known: Mapping[str, Array], y: Array) -> None:
        finite = np.isfinite(known["x"])
        self.known = {name: values[finite] for name, values in known.items()}
        self.x, self.y = self.known["x"], y[finite]
        distinct = np.unique(self.x)
        self.span = float(np.ptp(distinct)) or 1.0
        positive = distinct[distinct > 0] if distinct[-1] > 0 else np.ones(1)
        self.doses = np.geomspace(positive[0], positive[-1], 7)
        self.places = np.linspace(distinct[0], distinct[-1], 7)
        self.rates = np.geomspace(0.3 / self.span, 2 / np.diff(distinct).min(initial=self.span), 8)
        self.steepness = np.array([-12, -4, 4, 12, 30]) / self.span
        self.widths = self.span * np.array([0.015, 0.05, 0.15])

    @property
    def centres(self) -> Array:
        """Of a peak or a dip."""
        evenly = np.linspace(self.x.min(), self.x.max(), 17)[1:-1]
        return np.r_[self.x[[self.y.argmax(), self.y.argmin()]], evenly]

    @property
    def clearance(self) -> float:
        """The dose over the area under the curve."""
        order = np.argsort(self.x)
        area = np.trapezoid(self.y[order], self.x[order])
        return float(np.mean(self.known.get("dose", 1.0)) / area)


def _grid(**values: Any) -> dict[str, Array]:
    """Every combination."""
    return dict(zip(values, (a.ravel() for a in np.meshgrid(*values.values())), strict=True))


@dataclass(frozen=True)
class NamedCurve:
    """One curve. In `formula` and `mirror`, names are its `arguments`."""

    topic: str
    arguments: str
    formula: str
    starts: Callable[[Rows], Mapping[str, Array]]
    positive: str = ""  # an expression that the orientation keeps above 0
    mirror: Mapping[str, str] = field(default_factory=dict)  # to the other orientation

    @property
    def names(self) -> list[str]:
        """Of the arguments."""
        return self.arguments.split(", ")


def _sigmoid(location: str, share: str, **more: Any) -> NamedCurve:
    """Between two plateaus, in the logarithm of the dose. `share` is written in its U."""
    return NamedCurve(
        "dose-response",
        ", ".join(["x", "bottom", "top", location, "slope", *more]),
        "bottom + (top - bottom)" + share.replace("U", f"slope*(log({location}) - log(x))"),
        lambda d: _grid(**{location: d.doses}, slope=_SLOPES, **more),
        "top - bottom",
        {"bottom": "top", "top": "bottom", "slope": "-slope"},
    )


def _peak(size: str, shape: str, **more: Any) -> NamedCurve:
    return NamedCurve(
        "peaks",
        ", ".join(["x", size, "center", "width", *more]),
        shape.replace("U", "((x - center)/width)^2"),
        lambda d: _grid(center=d.centres, width=d.widths, **more),
        "width",
        {"width": "-width"},
    )


def _growth(formula: str, **more: Any) -> NamedCurve:
    return NamedCurve(
        "growth",
        ", ".join(["x", "top", "midpoint", "rate", *more]),
        formula.replace("U", "exp(-rate*(x - midpoint))"),
        lambda d: _grid(midpoint=d.places, rate=d.steepness, **more),
    )


def _oral(d: Rows) -> dict[str, Array]:
    grid = _grid(ka=d.rates * 1.5, ke=d.rates)
    return grid | {"volume": d.clearance / grid["ke"]}


def _baranyi(d: Rows) -> dict[str, Array]:
    rates = np.log(10) * np.ptp(d.y) / d.span * np.array([1.2, 2.5, 6])
    return _grid(initial=d.y.min(), final=d.y.max(), rate=rates, lag=d.places[:4] + d.span / 20)


def _r_gompertz(d: Rows) -> dict[str, Array]:
    grid = _grid(midpoint=d.places, rate=d.steepness / 2)
    return {"b2": np.exp(grid["rate"] * grid["midpoint"]), "b3": np.exp(-grid["rate"])}


def _r_weibull(d: Rows) -> dict[str, Array]:
    grid = _grid(scale=d.doses, pwr=(0.6, 1.3, 3.0))
    return {"lrc": -grid["pwr"] * np.log(grid["scale"]), "pwr": grid["pwr"]}


CURVES: dict[str, NamedCurve] = {
    "log_logistic": _sigmoid("ec50", "/(1 + exp(U))"),
    "log_logistic5": _sigmoid("scale", "/(1 + exp(U))^asymmetry", asymmetry=(0.4, 1.0, 2.5)),
    "weibull1": _sigmoid("scale", "*exp(-exp(U))"),
    "weibull2": _sigmoid("scale", "*(1 - exp(-exp(-U)))"),
    "brain_cousens": NamedCurve(
        "dose-response",
        "x, bottom, top, scale, slope, hormesis",
        "bottom + (top - bottom + hormesis*x)/(1 + exp(slope*(log(scale) - log(x))))",
        lambda d: _grid(scale=d.doses, slope=(-4.0, -2.0, -1.3)),
    ),
    "emax": NamedCurve(
        "dose-response",
        "x, e0, emax, ec50",
        "e0 + emax*x/(ec50 + x)",
        lambda d: _grid(ec50=d.doses),
    ),
    "michaelis_menten": NamedCurve(
        "kinetics", "x, vmax, km", "vmax*x/(km + x)", lambda d: _grid(km=d.doses)
    ),
    "exp_decay": NamedCurve(
        "kinetics", "x, initial, rate", "initial*exp(-rate*x)", lambda d: _grid(rate=d.rates)
    ),
    "exp_rise": NamedCurve(
        "kinetics", "x, plateau, rate", "plateau*(1 - exp(-rate*x))", lambda d: _grid(rate=d.rates)
    ),
    "biexponential": NamedCurve(
        "kinetics",
        "x, a1, fast, a2, slow",
        "a1*exp(-fast*x) + a2*exp(-slow*x)",
        lambda d: _grid(fast=d.rates * 1.5, slow=d.rates),
        "fast - slow",
        {"a1": "a2", "a2": "a1", "fast": "slow", "slow": "fast"},
    ),
    "one_compartment_oral": NamedCurve(
        "kinetics",
        "x, dose, ka, ke, volume",
        "dose*ka/(volume*(ka - ke))*(exp(-ke*x) - exp(-ka*x))",
        _oral,
        "ka - ke",
        {"ka": "ke", "ke": "ka", "volume": "volume*ke/ka"},
    ),
    "logistic": _growth("top/(1 + U)"),
    "gompertz": _growth("top*exp(-U)"),
    "richards": _growth("top/(1 + shape*U)^(1/shape)", shape=(0.3, 1.0, 3.0)),
    "baranyi": NamedCurve(
        "growth",
        "x, initial, final, rate, lag",
        "final - log10(1 + (10^(final - initial) - 1)/(1 + exp(rate*(x - lag)) - exp(-rate*lag)))",
        _baranyi,
    ),
    "gaussian": _peak("height", "height*exp(-U/2)"),
    "lorentzian": _peak("height", "height/(1 + U)"),
    "pseudo_voigt": _peak(
        "height", "height*(fraction/(1 + U) + (1 - fraction)*2^(-U))", fraction=(0.5,)
    ),
    "voigt": NamedCurve(
        "peaks",
        "x, area, center, sigma, gamma",
        "area*voigt_profile(x - center, sigma, gamma)",
        lambda d: (g := _grid(center=d.centres, sigma=d.widths)) | {"gamma": g["sigma"] / 2},
        "sigma",
        {"area": "-area", "sigma": "-sigma", "gamma": "-gamma"},
    ),
    "SSasymp": NamedCurve(
        "R",
        "x, Asym, R0, lrc",
        "Asym + (R0 - Asym)*exp(-exp(lrc)*x)",
        lambda d: _grid(lrc=np.log(d.rates)),
    ),
    "SSasympOff": NamedCurve(
        "R",
        "x, Asym, lrc, c0",
        "Asym*(1 - exp(-exp(lrc)*(x - c0)))",
        lambda d: _grid(lrc=np.log(d.rates), c0=d.x.min() + d.span * np.array([-0.3, -0.03, 0.1])),
    ),
    "SSasympOrig": NamedCurve(
        "R", "x, Asym, lrc", "Asym*(1 - exp(-exp(lrc)*x))", lambda d: _grid(lrc=np.log(d.rates))
    ),
    "SSbiexp": NamedCurve(
        "R",
        "x, A1, lrc1, A2, lrc2",
        "A1*exp(-exp(lrc1)*x) + A2*exp(-exp(lrc2)*x)",
        lambda d: _grid(lrc1=np.log(d.rates * 1.5), lrc2=np.log(d.rates)),
        "lrc1 - lrc2",
        {"A1": "A2", "A2": "A1", "lrc1": "lrc2", "lrc2": "lrc1"},
    ),
    "SSfol": NamedCurve(
        "R",
        "dose, x, lKe, lKa, lCl",
        "dose*exp(lKe + lKa - lCl)*(exp(-exp(lKe)*x) - exp(-exp(lKa)*x))/(exp(lKa) - exp(lKe))",
        lambda d: _grid(lKe=np.log(d.rates), lKa=np.log(d.rates * 1.5), lCl=np.log(d.clearance)),
        "lKa - lKe",
        {"lKa": "lKe", "lKe": "lKa"},
    ),
    "SSfpl": NamedCurve(
        "R",
        "x, A, B, xmid, scal",
        "A + (B - A)/(1 + exp((xmid - x)/scal))",
        lambda d: _grid(xmid=d.places, scal=1 / d.steepness[2:]),
        "scal",
        {"A": "B", "B": "A", "scal": "-scal"},
    ),
    "SSgompertz": NamedCurve("R", "x, Asym, b2, b3", "Asym*exp(-b2*b3^x)", _r_gompertz),
    "SSlogis": NamedCurve(
        "R",
        "x, Asym, xmid, scal",
        "Asym/(1 + exp((xmid - x)/scal))",
        lambda d: _grid(xmid=d.places, scal=1 / d.steepness),
    ),
    "SSmicmen": NamedCurve("R", "x, Vm, K", "Vm*x/(K + x)", lambda d: _grid(K=d.doses)),
    "SSweibull": NamedCurve(
        "R", "x, Asym, Drop, lrc, pwr", "Asym - Drop*exp(-exp(lrc)*x^pwr)", _r_weibull
    ),
}
