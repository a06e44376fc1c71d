"""The course of one bootstrap, for any target."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from bayesboot._arguments import Seed, check_choice, check_count, resolve_seed
from bayesboot._arrays import Array
from bayesboot._engine.objective import ENGINES
from bayesboot._errors import warn
from bayesboot._execution.resources import require_memory, single_threaded_blas
from bayesboot._execution.runner import Runner
from bayesboot._results.container import Result
from bayesboot._sampling.assembly import assemble, linearize
from bayesboot._sampling.drawing import draw
from bayesboot._sampling.grouping import Grouping
from bayesboot._sampling.review import review
from bayesboot._sampling.streams import GivenWeights, RandomWeights, Weights, as_scheme
from bayesboot._sampling.target import Prepared, Request, Target
from bayesboot.weights import Dirichlet, Exponential


def _described(spec: Any) -> str | None:
    return spec if spec is None or isinstance(spec, str) else "given"


def bootstrap(
    target: Target,
    runner: Runner,
    *,
    draws: int,
    chains: int,
    weights: Any,
    cluster: Any,
    strata: Any,
    by: Any,
    random_seed: Seed,
    engine: str,
    scale_free: bool,
) -> Result:
    """Do what `sample` documents. The scale of a `scale_free` target's weights has no effect."""
    began = time.perf_counter()
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    engine, seed = check_choice("engine", engine, ENGINES), resolve_seed(random_seed)
    clusters, layers, levels = (
        None if spec is None else target.labels(spec, role)
        for spec, role in ((cluster, "cluster"), (strata, "strata"), (by, "by"))
    )
    grouping = Grouping(target.n_rows, clusters, layers)
    source: Weights
    if (scheme := as_scheme(weights)) is not None:
        source = RandomWeights(scheme, seed)
    else:
        source = GivenWeights.of(weights, normalized=scale_free)
        chains, draws, count = source.array.shape
        if count != grouping.n_units:
            raise ValueError(
                f"The weights have shape {source.array.shape}, but their last axis needs one entry "
                f"for each of the {grouping.n_units} {'clusters' if clusters else 'rows'}."
            )
    fits = 1 if levels is None else levels.levels.size
    require_memory(
        16 * chains * draws * fits * (target.n_scalars + 2),  # the draws are copied once
        f"{chains * draws:,} draws of {fits * target.n_scalars:,} quantities",
        "Ask for fewer draws.",
    )
    named = None if levels is None else (by if isinstance(by, str) else "level", levels)
    with single_threaded_blas():
        prepared = target.prepare(Request(chains * draws, engine, named, grouping.units))
        if prepared.averaging and type(scheme) is Exponential:
            source = RandomWeights(Dirichlet(), seed)  # the same draws, and the τ that fits them
        if isinstance(source, RandomWeights) and prepared.settings["engine"] == "numba":
            source = replace(source, compiled=True)
        for level in prepared.levels[: None if scheme is None else 1]:
            source.check(level.units)
        tables = linearize(prepared, source)
        arrays, finished = draw(prepared, source, chains * draws, runner)
        messages = []
        if finished.min() < chains * draws:
            arrays, chains, message = _salvage(prepared, arrays, finished, chains, draws)
            tables, messages = linearize(prepared, source), [message]
        messages += review(target, prepared, tables, arrays)
    settings = {
        **prepared.settings,
        "draws": arrays["status"].shape[-1] // chains,
        "chains": chains,
        "weights": source.name,
        "cluster": _described(cluster),
        "strata": _described(strata),
        "by": None if named is None else named[0],
        "by_dim": prepared.by,
        "warnings": messages,
        "flagged": {
            str(fit.label): list(fit.notes) for fit in prepared.levels if named and fit.notes
        },
        "failed": {str(label): reason for label, reason in prepared.failures.items()},
    }
    attrs = {"random_seed": str(seed), "sampling_time": time.perf_counter() - began}
    result = assemble(prepared, tables, arrays, chains, settings, attrs)
    warn(*messages)
    return result


def _salvage(
    prepared: Prepared, arrays: dict[str, Array], finished: Array, chains: int, draws: int
) -> tuple[dict[str, Array], int, str]:
    """After Ctrl-C: the leading draws of the levels that have any, dealt out to equal chains."""
    kept = np.flatnonzero(finished)
    if not kept.size:
        raise KeyboardInterrupt
    count, asked = int(finished[kept].min()), chains * draws
    chains = min(chains, count)
    count -= count % chains
    message = f"Sampling was interrupted: the result holds {count:,} of the {asked:,} draws"
    if kept.size < finished.size:
        message += f", for {kept.size} of the {finished.size} levels"
    prepared.levels = [prepared.levels[i] for i in kept]
    return {name: array[..., kept, :count] for name, array in arrays.items()}, chains, message + "."
