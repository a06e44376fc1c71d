"""The time and peak memory of `read_table` beside `pd.read_csv`, on long and wide files.

    python -m tests.benchmarks.reader [megabytes]

Each reading has a new process. Memory is its peak above that after the imports. Needs Linux.
"""

import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from bayesboot import read_table

# For each file: its columns, its decimals, whether it has labels, and how it is saved.
FILES = {
    "long, all digits": (5, None, False, {}),
    "long, 4 decimals and labels": (3, 4, True, {}),
    "long, semicolons and decimal commas": (5, 4, False, {"sep": ";", "decimal": ","}),
    "long, spaces": (5, 4, False, {"sep": " "}),
    "wide, 2,000 columns": (2000, 4, False, {}),
    "wide, 20,000 columns": (20_000, 4, False, {}),
}


def write(path, megabytes, columns, decimals, labels, style):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(max(4, 50_000 // columns), columns))).add_prefix("x")
    frame = frame.round(decimals) if decimals else frame
    if labels:
        frame["group"] = rng.choice(["control", "treated"], len(frame))
    header, body = frame.to_csv(index=False, **style).split("\n", 1)
    path.write_text(header + "\n" + body * int(np.ceil(1e6 * megabytes / len(body))))


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(reader, path, options):
    before, start = resident("VmRSS"), time.process_time()
    shape = reader(path, **options).shape
    return time.process_time() - start, resident("VmHWM") - before, shape


def main(megabytes=200):
    print("| File | pandas | read_table | Time | Memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (*design, style) in FILES.items():
            write(path, megabytes, *design, style)
            with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                base = pool.submit(measure, pd.read_csv, path, style).result()
                ours = pool.submit(measure, read_table, path, {}).result()
            assert ours[2] == base[2]
            figures = " | ".join(
                f"{seconds:.2f} s, {size:.0f} MB" for seconds, size, _ in (base, ours)
            )
            print(f"| {name} | {figures} | {ours[0] / base[0]:.1f}x | {ours[1] / base[1]:.1f}x |")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
