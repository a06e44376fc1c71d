"""What each command does, and how problems reach the terminal."""

import argparse
import io
import itertools
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from bayesboot._arguments import check_prob
from bayesboot._cli import options
from bayesboot._cli.output import Report, atomically, checked_outputs
from bayesboot._diagnostics.warning import BootstrapWarning, FitError, for_command, printable
from bayesboot._formula.named_curves import CURVES
from bayesboot._io.examples import EXAMPLES, load_example
from bayesboot._io.table import OPTION_NAMES, load
from bayesboot._model import Model
from bayesboot._parallel import resolve_cores
from bayesboot._postprocess.derive import derive
from bayesboot._postprocess.plots import plot_fit
from bayesboot._sample import sample
from bayesboot.study._paper import TITLES, paper_tables

_NO_FIT, _MISTAKE = 1, 2  # exit statuses; 2 is argparse's for wrong usage
_INTERRUPTED = 128 + signal.SIGINT.value  # as a shell reports Ctrl-C
_PLOT_DPI = 150  # sharp on a slide or a printed page


def _say(level: str, text: str) -> None:
    print(f"bayesboot: {level}: {printable(text)}", file=sys.stderr)


def _one_line(problem: BaseException) -> str:
    return " ".join(for_command(problem).split())


class _WarningLog:
    """Prints each distinct warning for users once, unless its code is `muted`."""

    def __init__(self) -> None:
        self.codes: dict[str, str | None] = {}  # by text; None for another library's warning
        self.muted: set[str] = set()

    def show(self, warning: Any, *details: Any) -> None:
        if isinstance(warning, UserWarning) and not isinstance(warning, DeprecationWarning):
            code = warning.code if isinstance(warning, BootstrapWarning) else None
            text = _one_line(warning)
            if code not in self.muted and text not in self.codes:
                self.codes[text] = code
                _say("warning", text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command: 0 on success, 1 without a fit, 2 for a mistake, 130 after Ctrl-C."""
    log = _WarningLog()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = log.show  # type: ignore[assignment]
            args = options.parser().parse_args(argv)
            if args.command == "paper":
                _paper(args)
            elif args.command == "curves":
                _curves()
            else:
                _fit(args, log)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FitError, ValueError, TypeError, OSError, MemoryError) as problem:
        _say("error", _one_line(problem) or type(problem).__name__)
        return _NO_FIT if isinstance(problem, FitError) else _MISTAKE
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return _INTERRUPTED
    return _INTERRUPTED if "interrupted" in log.codes.values() else 0


def _model(args: argparse.Namespace) -> tuple[Model, dict[str, Any]]:
    """The model, and the columns that group its rows."""
    if args.command == "example":
        example = EXAMPLES[args.name]
        model = Model(example.formula, load_example(args.name), start=example.start)
        return model, {"cluster": example.cluster}
    start, fixed = options.numbers("--start", args.start), options.numbers("--fixed", args.fixed)
    bounds = options.bounds(args.bounds)
    table = load(args.file, **{key: getattr(args, key) for key in OPTION_NAMES})
    by = options.columns(args.by, table)
    groups = {"cluster": args.cluster, "strata": args.strata}
    trials = args.trials
    if trials is not None and trials.isdecimal() and trials not in table.columns:
        trials = int(trials)
    frame = options.frame_for(
        table,
        args.formula,
        options.parameter_names({*start, *fixed, *bounds}),
        [name for name in (args.sigma, trials, args.serial) if isinstance(name, str)],
        [name for name in (*groups.values(), *by) if name is not None],
        lambda text: _say("note", text),
    )
    given: dict[str, Any] = {"start": start, "bounds": bounds, "fixed": fixed}
    settings: dict[str, Any] = {
        key: options.by_level(f"--{key}", values, args.formula, frame, by)
        for key, values in given.items()
    }
    settings |= {
        key: getattr(args, key) for key in ("sigma", "absolute_sigma", "family", "missing")
    }
    model = Model(args.formula, frame, trials=trials, **settings)
    return model, groups | {
        "serial": args.serial,
        "by": by if len(by) > 1 else next(iter(by), None),
    }


def _fit(args: argparse.Namespace, log: _WarningLog) -> None:
    paths = checked_outputs(
        getattr(args, "file", None), {"--output": args.output, "--plot": args.plot}
    )
    prob, derived = check_prob(args.prob), options.assignments("--derive", args.derive, split=False)
    model, groups = _model(args)
    extend = partial(_extended, args, model, derived)
    if derived or args.ed or args.invert:
        _check_quantities(model, groups, extend, args.cores)
    if args.method in ("calibrated", "wald"):
        log.muted.add("narrow_draws")  # these intervals do not have the raw draws' width
    settings = {
        key: getattr(args, key)
        for key in ("draws", "chains", "weights", "engine", "cores", "calibrate")
    }
    result = sample(
        model, random_seed=args.seed, progressbar=not args.no_progress, **settings, **groups
    )
    result = extend(result)
    report = Report(result, prob, args.method)
    if "--output" in paths:
        with atomically(paths["--output"]) as name:
            result.to_netcdf(name, engine="h5netcdf")
    if "--plot" in paths:
        _plot(model, result, prob, paths["--plot"])
    print(report.as_json(log.codes) if args.json else report.as_text())


def _extended(args: argparse.Namespace, model: Model, derived: dict[str, str], result: Any) -> Any:
    """The result with what ``--ed``, ``--invert`` and ``--derive`` ask for."""
    option = "--ed"
    try:
        if args.ed:
            result = model.effective_dose(result, options.listed(option, args.ed))
        if args.invert:
            option, seed = "--invert", result.attrs["random_seed"]
            unknowns = {" ".join(items): options.listed(option, items) for items in args.invert}
            readings = unknowns if len(unknowns) > 1 else next(iter(unknowns.values()))
            kind = "mean" if getattr(args, "family", "") == "binomial" else "response"
            result = model.invert(result, readings, random_seed=seed, kind=kind)
        option = "--derive"
        return derive(result, **derived) if derived else result
    except ValueError as problem:
        raise ValueError(f"{option}: {for_command(problem).removeprefix(option + ' ')}") from None


def _curves() -> None:
    for topic, curves in itertools.groupby(CURVES.items(), lambda item: item[1].topic):
        print(f"{topic}\n")
        for name, curve in curves:
            print(f"  {name}({curve.arguments})\n      {curve.formula}")
        print()


def _check_quantities(
    model: Model, groups: dict[str, Any], extend: Callable[[Any], Any], cores: int | None
) -> None:
    """Derive from two draws, so that a mistake shows before the run. Warnings wait for the run."""
    with _without_salvage(show_others=lambda *details: None):
        settings: dict[str, Any] = {"draws": 2, "chains": 1, "engine": "numpy", "cores": cores}
        trial = sample(model, random_seed=0, progressbar=False, **settings, **groups)
        extend(trial)


@contextmanager
def _without_salvage(show_others: Callable[..., None]) -> Iterator[None]:
    """Let Ctrl-C stop the command, where the library would warn and return what had finished."""

    def show(warning: Any, *details: Any) -> None:
        if isinstance(warning, BootstrapWarning) and warning.code == "interrupted":
            raise warning  # the library would catch a KeyboardInterrupt again
        show_others(warning, *details)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except BootstrapWarning:
            raise KeyboardInterrupt from None


def _plot(model: Model, result: Any, prob: float, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = plot_fit(model, result, prob=prob)[0].figure
    with atomically(path) as name:
        figure.savefig(name, dpi=_PLOT_DPI)
    plt.close(figure)


def _paper(args: argparse.Namespace) -> None:
    # Small data sets keep the solver in Python, where processes scale and threads do not.
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    sizes = {key: getattr(args, key) for key in ("datasets", "draws", "replicates")}
    with (
        ProcessPoolExecutor(resolve_cores(args.cores), context, signal.signal, ignore) as pool,
        _without_salvage(show_others=warnings.showwarning),
    ):
        tables = paper_tables(random_seed=args.seed, executor=pool, **sizes)
    for number, table in tables.items():
        text = table.to_string(float_format="{:.4g}".format, na_rep="")
        print(f"Table {number}. {TITLES[number]}\n{text}\n")
