"""Cut the refits into tasks, run them, and gather the draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesboot._arrays import Array
from bayesboot._execution.runner import Runner
from bayesboot._sampling.streams import Units, Weights, row_weights
from bayesboot._sampling.target import Batch, Prepared


class _Task(NamedTuple):
    batch: int
    sets: range
    first: int
    size: int


@dataclass(frozen=True)
class _Job:
    batches: list[Batch]
    units: list[Units]
    weights: Weights

    def __call__(self, task: _Task) -> dict[str, Array]:
        batch = self.batches[task.batch]
        units = [self.units[batch.levels[d]] for d in task.sets]
        weights = row_weights(self.weights, units, task.first, task.size)
        return batch.refit(weights, np.array(task.sets))


def _tasks(job: _Job, draws: int) -> list[_Task]:
    """Early draws first. The cuts depend on the sizes alone, so results do not vary with cores."""
    tasks = []
    for number, batch in enumerate(job.batches):
        block = job.units[batch.levels[0]].block
        size = batch.chunk_size if batch.chunk_size < block else batch.chunk_size // block * block
        count = -(-draws // size)
        count += count % 2 * (count > 1)
        if size >= block:  # an even number of equal shares, in whole blocks
            size = -(-draws // (count * block)) * block
        width = max(batch.chunk_size // min(size, draws), 1)
        tasks += [
            _Task(number, range(len(batch.levels))[d : d + width], first, min(size, draws - first))
            for first in range(0, draws, size)
            for d in range(0, len(batch.levels), width)
        ]
    return sorted(tasks, key=lambda task: task.first)


def draw(
    prepared: Prepared, weights: Weights, draws: int, runner: Runner
) -> tuple[dict[str, Array], Array]:
    """Arrays that end in (levels, draws), and how many leading draws each level has finished."""
    job = _Job(prepared.batches, [level.units for level in prepared.levels], weights)
    tasks, count = _tasks(job, draws), len(prepared.levels)
    arrays: dict[str, Array] = {}
    pending = set(tasks)

    def levels_of(task: _Task) -> list[int]:
        return job.batches[task.batch].levels[task.sets.start : task.sets.stop]

    def receive(task: _Task, result: dict[str, Array]) -> int:
        for name, part in result.items():
            if name not in arrays:
                arrays[name] = np.empty((*part.shape[:-2], count, draws), part.dtype)
            arrays[name][..., levels_of(task), task.first : task.first + task.size] = part
        pending.remove(task)
        return len(task.sets) * task.size

    runner.run(job, tasks, receive, count * draws, "draws", threaded=prepared.threaded)
    finished = np.full(count, draws)
    for task in pending:
        np.minimum.at(finished, levels_of(task), task.first)
    return arrays, finished
