"""Draw the two pictures of the manual: ``python docs/figures.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bayesboot as bb
from bayesboot._formula.named_curves import CURVES
from bayesboot._formula.parser import parse_expression

HERE = Path(__file__).parent
#: The arguments after x, for x from 0 to 10.
EXAMPLES = {
    "log_logistic": (0, 1, 1, 2),
    "log_logistic5": (0, 1, 2, 4, 0.3),
    "weibull1": (0, 1, 0.5, 1.5),
    "weibull2": (0, 1, 1, 1.5),
    "brain_cousens": (0, 1, 1, -2.5, 1.5),
    "emax": (0.2, 1, 0.5),
    "michaelis_menten": (1, 1.5),
    "exp_decay": (1, 0.4),
    "exp_rise": (1, 0.5),
    "biexponential": (1, 2.5, 0.6, 0.12),
    "one_compartment_oral": (1, 1.5, 0.25, 1),
    "logistic": (1, 5, 1.2),
    "gompertz": (1, 3, 0.7),
    "richards": (1, 6, 2.5, 4),
    "baranyi": (2, 8, 3, 2),
    "gaussian": (1, 5, 1),
    "lorentzian": (1, 5, 0.8),
    "pseudo_voigt": (1, 5, 1, 0.5),
    "voigt": (1, 5, 0.6, 0.5),
    "SSasymp": (1, 0.4, -0.7),
    "SSasympOff": (1, -0.7, 1),
    "SSasympOrig": (1, -0.7),
    "SSbiexp": (1, 1, 0.6, -2),
    "SSfol": (1, -1.4, 0.4, -1.4),
    "SSfpl": (0.3, 1, 5, 0.8),
    "SSgompertz": (1, 8, 0.5),
    "SSlogis": (1, 5, 0.8),
    "SSmicmen": (1, 1.5),
    "SSweibull": (1, 0.8, -4, 2.5),
}


def draw_curves() -> None:
    """A panel for each named curve, coloured by topic."""
    figure, axes = plt.subplots(-(-len(CURVES) // 6), 6, figsize=(10, 7), layout="constrained")
    topics = list(dict.fromkeys(curve.topic for curve in CURVES.values()))
    for ax, (name, curve) in zip(axes.flat, CURVES.items(), strict=False):
        logged = curve.topic == "dose-response"
        x = np.geomspace(0.02, 20, 200) if logged else np.linspace(0, 10, 200)
        others = [argument for argument in curve.names if argument != "x"]
        values = {"x": x, **dict(zip(others, map(np.float64, EXAMPLES[name]), strict=True))}
        parsed = parse_expression(curve.formula)
        (y,) = parsed.expression.evaluate({s: values[s.name] for s in parsed.symbols})
        ax.plot(np.log(x) if logged else x, y, color=f"C{topics.index(curve.topic)}", linewidth=2)
        ax.set_title(name, fontsize=10)
        ax.set(xticks=[], yticks=[], xlabel="log x" if logged else "x")
        ax.update_datalim([(0, 0)])
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes.flat[len(CURVES) :]:
        ax.set_axis_off()
    figure.savefig(HERE / "curves.png", dpi=100)


def draw_puromycin() -> None:
    """The README's example."""
    model = bb.Model("rate ~ michaelis_menten(conc, Vm[state], K)", bb.load_example("puromycin"))
    axes = bb.plot_fit(model, bb.sample(model, calibrate=True, random_seed=1))
    axes[0].figure.savefig(HERE / "puromycin.png", dpi=110)


if __name__ == "__main__":
    draw_curves()
    draw_puromycin()
