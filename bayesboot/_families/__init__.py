"""The noise around a curve: its loss, its working rows, its readings and its PyMC likelihood."""

from bayesboot._families.counts import Binomial, Poisson
from bayesboot._families.family import Family
from bayesboot._families.normal import Normal, Power, Proportional
from bayesboot._families.robust import Bisquare, Huber

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Normal(), Proportional(), Power(), Huber(), Bisquare(), Poisson(), Binomial())
}
