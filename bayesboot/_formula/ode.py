"""`ODE`, a system of differential equations as the user writes it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from bayesboot._diagnostics.warning import quoted, suggestion
from bayesboot._formula.parser import Parsed, parse_expression


class Bolus(NamedTuple):
    """An amount that is added to a state at one time."""

    state: str
    time: Parsed
    amount: Parsed


def _formula(value: Any, role: str) -> Parsed:
    if isinstance(value, str):
        return parse_expression(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{role} must be a number or a formula, not {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{role} must be finite, not {value}.")
    return parse_expression(repr(float(value)))


class ODE:
    """States and their rates of change, for ``Model(..., ode=)``.

    The formulas may use the states, the time, other columns and parameters, as the model's own
    formula does. Rows that differ in such a column, or in a parameter's group, follow separate
    trajectories from `t0`. The system is compiled, and may be stiff.

    Parameters
    ----------
    rates : dict
        The derivative of each state in time, as a formula.
    initial : dict
        Each state's value at `t0`: a number, or a formula of parameters and columns.
    time : str, default "t"
        The column of times. Rows may come in any order, and times may repeat.
    t0 : float, default 0
        When the states have their initial values. No row may be earlier.
    doses : dict, optional
        For some states, a list of ``(time, amount)`` to add. A time is a number or a formula of
        columns, and an amount may use parameters too. A row at the time of a dose is read before
        it. An infusion is part of a rate: ``"where(t < 2, R, 0) - k*C"``.

    Examples
    --------
    >>> import bayesboot as bb
    >>> data = bb.load_example("theoph").query("Subject == 1")
    >>> ode = bb.ODE(
    ...     {"gut": "-ka*gut", "C": "ka*gut/V - ke*C"}, {"gut": "Dose", "C": 0}, time="Time"
    ... )
    >>> model = bb.Model("conc ~ C", data, ode=ode, start={"ka": 1.5, "ke": 0.1, "V": 0.5})
    >>> model.fit().estimate.round(3).to_dict()
    {'ka': 1.777, 'V': 0.369, 'ke': 0.054}
    """

    _time: str
    _rates: dict[str, Parsed]
    _initial: list[Bolus]
    _doses: list[Bolus]

    def __init__(
        self,
        rates: Mapping[str, str | float],
        initial: Mapping[str, str | float],
        *,
        time: str = "t",
        t0: float = 0.0,
        doses: Mapping[str, Sequence[tuple[str | float, str | float]]] | None = None,
    ) -> None:
        doses = {} if doses is None else doses
        for role, given in {"rates": rates, "initial": initial, "doses": doses}.items():
            if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
                raise TypeError(f"{role} must be a dict by the name of a state, not {given!r}.")
            for name in given.keys() - rates.keys():
                raise ValueError(
                    f"{role} names {name!r}, which has no rate. The states are "
                    f"{quoted(rates)}.{suggestion(name, rates)}"
                )
        if not rates:
            raise ValueError("rates needs at least one state, as in {'C': '-k*C'}.")
        if lacking := [name for name in rates if name not in initial]:
            raise ValueError(f"initial needs a number or a formula for {quoted(lacking)}.")
        if not isinstance(time, str) or time in rates:
            raise ValueError(f"time must name a column, and no state; got {time!r}.")
        if not isinstance(t0, Real):
            raise TypeError(f"t0 must be a number, not {type(t0).__name__}.")
        self._time, began = time, _formula(t0, "t0")
        self._rates = {
            name: _formula(rate, f"The rate of {name!r}") for name, rate in rates.items()
        }
        self._initial = [
            Bolus(name, began, _formula(initial[name], f"The initial value of {name!r}"))
            for name in rates
        ]
        self._doses = [dose for name in doses for dose in _doses(name, doses[name])]
        for bolus in (*self._initial, *self._doses):
            for part in (bolus.time, bolus.amount):
                if changing := [s.name for s in part.symbols if s.name in (time, *rates)]:
                    raise ValueError(
                        f"{part.text!r}, an initial value or a dose of {bolus.state!r}, cannot use "
                        f"{changing[0]!r}, which changes in time. Give a parameter its own name."
                    )

    def __repr__(self) -> str:
        return f"ODE({self})"

    def __str__(self) -> str:
        parts = [f"d{name}/d{self._time} = {rate.text}" for name, rate in self._rates.items()]
        parts += [f"{b.state}({b.time.text}) = {b.amount.text}" for b in self._initial]
        parts += [f"{b.state} += {b.amount.text} at {b.time.text}" for b in self._doses]
        return "; ".join(parts)


def _doses(state: str, listed: Any) -> Iterator[Bolus]:
    for dose in [listed] if isinstance(listed, str | Real) else listed:
        if isinstance(dose, str | Real) or len(dose) != 2:
            raise TypeError(
                f"doses[{state!r}] must be a list of (time, amount), as in [(12, 100)]."
            )
        yield Bolus(state, *(_formula(part, f"A dose of {state!r}") for part in dose))


class Equations(NamedTuple):
    """What an `ODE` holds. The first of the `boluses` are the initial values."""

    time: str
    rates: dict[str, Parsed]
    boluses: list[Bolus]

    @classmethod
    def of(cls, ode: ODE) -> "Equations":
        """Read an `ODE`."""
        if not isinstance(ode, ODE):
            raise TypeError(f"ode must be a bayesboot.ODE, not {type(ode).__name__}.")
        return cls(ode._time, ode._rates, [*ode._initial, *ode._doses])

    @property
    def formulas(self) -> list[Parsed]:
        """The rates, then the amounts, then their times."""
        boluses = self.boluses
        return [*self.rates.values(), *(b.amount for b in boluses), *(b.time for b in boluses)]
