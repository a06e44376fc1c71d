"""What each command does, and how problems reach the terminal."""

import argparse
import io
import multiprocessing
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesboot._arguments import check_prob
from bayesboot._cli import options
from bayesboot._cli.options import frame_for
from bayesboot._cli.output import Report, atomically, checked_outputs
from bayesboot._diagnostics.warning import FitError, printable
from bayesboot._io.examples import EXAMPLES, load_example
from bayesboot._io.table import load
from bayesboot._model import Model
from bayesboot._parallel import resolve_cores
from bayesboot._postprocess.derive import derive
from bayesboot._postprocess.plots import plot_fit
from bayesboot._sample import sample
from bayesboot.study._paper import TITLES, paper_tables

# The library's messages name keywords; here the same things are options.
_IN_OPTIONS = (
    (r"\b(missing|weights)='(\w+)'", r"--\1 \2"),
    (r"\b(start|fixed|bounds|by)=(?=[ .,)]|$)", r"--\1"),
    (r"Model\(sigma=\.\.\.\)", "--sigma"),
    (r"Use bayesboot\.interval\(idata\), or .*", "Use --method calibrated."),
    (r"bayesboot\.interval allows", "The calibrated method allows"),
    (r"; choose with idata\.sel", ""),
)


class _Console:
    """One line on standard error for each thing to say."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.muted: tuple[str, ...] = ()

    def say(self, level: str, message: object) -> str:
        text = " ".join(str(message).split())
        for pattern, replacement in _IN_OPTIONS:
            text = re.sub(pattern, replacement, text)
        if text not in self.warnings:
            print(f"bayesboot: {level}: {printable(text)}", file=sys.stderr)
        return text

    def show_warning(self, message: object, category: type[Warning], *rest: Any) -> None:
        for_users = issubclass(category, UserWarning) and not issubclass(
            category, DeprecationWarning
        )
        if for_users and not str(message).startswith(self.muted):
            text = self.say("warning", message)
            self.warnings += [text] * (text not in self.warnings)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command: 0 on success, 1 without a fit, 2 for a mistake, 130 after Ctrl-C."""
    console = _Console()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = console.show_warning  # type: ignore[assignment]
            args = options.parser().parse_args(argv)
            if args.command == "paper":
                _paper(args)
            else:
                _fit(args, console)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FitError, ValueError, TypeError, OSError, MemoryError) as problem:
        console.say("error", str(problem) or type(problem).__name__)
        return 1 if isinstance(problem, FitError) else 2
    except KeyboardInterrupt:
        console.say("error", "Interrupted.")
        return 130
    return 130 if any(w.startswith("Sampling was interrupted") for w in console.warnings) else 0


def _model(args: argparse.Namespace, console: _Console) -> tuple[Model, dict[str, Any]]:
    """The model, and the columns that group its rows."""
    if args.command == "example":
        example = EXAMPLES[args.name]
        model = Model(example.formula, load_example(args.name), start=example.start)
        return model, {"cluster": example.cluster}
    start, fixed = options.numbers("--start", args.start), options.numbers("--fixed", args.fixed)
    bounds = options.bounds(args.bounds)
    groups = {key: getattr(args, key) for key in ("cluster", "strata", "by")}
    frame = frame_for(
        load(args.file, **{key: getattr(args, key) for key in options.TABLE_OPTIONS}),
        args.formula,
        {*start, *fixed, *bounds},
        [] if args.sigma is None else [args.sigma],
        [name for name in groups.values() if name is not None],
        lambda text: print(f"bayesboot: note: {printable(text)}", file=sys.stderr),
    )
    settings: dict[str, Any] = {"start": start, "bounds": bounds, "fixed": fixed}
    model = Model(args.formula, frame, sigma=args.sigma, missing=args.missing, **settings)
    return model, groups


def _fit(args: argparse.Namespace, console: _Console) -> None:
    paths = checked_outputs(
        getattr(args, "file", None), {"--output": args.output, "--plot": args.plot}
    )
    prob, derived = check_prob(args.prob), options.assignments("--derive", args.derive, split=False)
    model, groups = _model(args, console)
    if derived:
        _rehearse(model, groups, derived, args.cores)
    if args.method in ("calibrated", "wald"):
        console.muted = ("Raw intervals are too narrow",)
    settings = {
        key: getattr(args, key) for key in ("draws", "chains", "weights", "engine", "cores")
    }
    result = sample(
        model, random_seed=args.seed, progressbar=not args.no_progress, **settings, **groups
    )
    if derived:
        result = derive(result, **derived)
    report = Report(result, prob, args.method)
    if "--output" in paths:
        with atomically(paths["--output"]) as name:
            result.to_netcdf(name, engine="h5netcdf")
    if "--plot" in paths:
        _plot(model, result, prob, paths["--plot"])
    print(report.as_json(console.warnings) if args.json else report.as_text())


def _rehearse(
    model: Model, groups: dict[str, Any], derived: dict[str, str], cores: int | None
) -> None:
    """Derive from two draws, so that a mistake shows before the run. The run does the warning."""
    with warnings.catch_warnings(action="ignore"), _without_salvage():
        settings: dict[str, Any] = {"draws": 2, "chains": 1, "engine": "numpy", "cores": cores}
        trial = sample(model, random_seed=0, progressbar=False, **settings, **groups)
        try:
            derive(trial, **derived)
        except ValueError as problem:
            raise ValueError(f"--derive: {problem}") from None


@contextmanager
def _without_salvage() -> Iterator[None]:
    """Let Ctrl-C stop the command, where the library would return what had finished."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*was interrupted")
        try:
            yield
        except UserWarning:
            raise KeyboardInterrupt from None


def _plot(model: Model, result: Any, prob: float, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = plot_fit(model, result, prob=prob)[0].figure
    with atomically(path) as name:
        figure.savefig(name, dpi=150)
    plt.close(figure)


def _paper(args: argparse.Namespace) -> None:
    # Small data sets keep the solver in Python, where processes scale and threads do not.
    context, ignore = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    sizes = {key: getattr(args, key) for key in ("datasets", "draws", "replicates")}
    with (
        ProcessPoolExecutor(resolve_cores(args.cores), context, signal.signal, ignore) as pool,
        _without_salvage(),
    ):
        tables = paper_tables(random_seed=args.seed, executor=pool, **sizes)
    for number, table in tables.items():
        text = table.to_string(float_format="{:.4g}".format, na_rep="")
        print(f"Table {number}. {TITLES[number]}\n{text}\n")
