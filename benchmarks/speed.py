"""Time panelmix beside its peers on the same data, and check that the answers agree.

    python benchmarks/speed.py [study] [statistics] [cav] [exponentials] [million] [import]

The R peers come from Debian:  apt-get install r-cran-flexmix r-cran-msm
One that is missing is skipped.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import designs
import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import gammaln

import panelmix as pm
from panelmix.process.exponentials import Exponentials

HERE = Path(__file__).resolve().parent
MB = 2**20


def timed(work, repeats=5):
    """The median seconds of a few runs, and the last answer."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), answer


def peak(work):
    """The most megabytes that `work` holds at once. Tracing is slow, so it is a separate run."""
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / MB


def run_r(package, *arguments):
    """A peer's seconds, its answer and the peak megabytes of R's heap; None if it is missing."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print(f"  skipped: {package} is missing (apt-get install r-cran-{package})")
        return None
    command = ["Rscript", HERE / f"{package}.R", *map(str, arguments)]
    return tuple(map(float, subprocess.check_output(command).split()[-3:]))


def report(name, seconds, megabytes=None):
    memory = "" if megabytes is None else f"{megabytes:9,.0f} MB"
    print(f"  {name:<52}{seconds:9.3f} s{memory}")


def ratio(name, value):
    print(f"  => {name}: {value:,.2f}")


def agree(name, ours, theirs, tolerance):
    difference = np.abs(np.asarray(ours, float) - np.asarray(theirs, float)).max()
    if not difference <= tolerance:
        sys.exit(f"The answers differ: {name} by {difference:.3g}.")
    print(f"  {name} agree to {difference:.1g}")


def groupby_recipe(rows, in_order=True):
    """What an analyst writes for one Markov fit. It checks nothing."""
    if not in_order:
        rows = rows.sort_values(["id", "time"])
    later = rows.groupby("id")[["time", "state"]].shift(-1)
    steps = rows.assign(duration=later["time"] - rows["time"], to=later["state"])
    steps = steps.dropna(subset="to")
    exposure = steps.groupby(["id", "state"])["duration"].sum()
    jumps = steps[steps["state"] != steps["to"]].groupby(["id", "state", "to"]).size()
    return exposure, jumps


def our_statistics(rows):
    statistics = rows.mmjp.statistics()
    return statistics.exposure, statistics.jumps, statistics.first_state


def with_errors(result):
    assert result.converged and result.bse.notna().any()
    return result


def study_rows():
    return designs.paper().simulate(20_000, 100, seed=0).drop(columns="regime")


def poisson_table(rows):
    """A row per subject and move, for flexmix."""
    exposure, jumps = groupby_recipe(rows)
    table = (
        exposure.rename("exposure").reset_index().merge(pd.Series([1, 2, 3], name="to"), "cross")
    )
    table = table[table["state"] != table["to"]]
    return table.assign(
        jumps=jumps.reindex(
            pd.MultiIndex.from_frame(table[["id", "state", "to"]]), fill_value=0
        ).array,
        move=table["state"] * 10 + table["to"],
        first=table["id"].map(rows.groupby("id")["state"].first()),
    )


def study(folder):
    rows = study_rows()
    print(f"The paper's study, {len(rows):,} rows")
    works = {
        "one start": lambda: rows.mmjp.fit(2, n_starts=1),
        "default fit, with standard errors": lambda: with_errors(rows.mmjp.fit(2)),
    }
    found = {name: timed(work, 7) for name, work in works.items()}
    for name, work in works.items():
        report(f"panelmix, {name}", found[name][0], peak(work))
    (one, first), (default, result) = found.values()
    agree("our two log-likelihoods", first.llf, result.llf, 1e-6)
    table = poisson_table(rows)
    table.to_csv(folder / "counts.csv", index=False)
    runs = []
    for seed in (1, 2, 3):
        if not (peer := run_r("flexmix", folder / "counts.csv", seed)):
            return
        runs.append(peer)
    seconds, llf, size = sorted(runs)[1]
    report("flexmix, one start, from ready counts", seconds, size)
    # Poisson counts differ from the paths' likelihood by a constant. flexmix stops sooner.
    constant = (table["jumps"] * np.log(table["exposure"]) - gammaln(table["jumps"] + 1)).sum()
    agree("log-likelihoods", result.llf_conditional, llf - constant, 1.0)
    ratio("flexmix / one start", seconds / one)
    ratio("flexmix / default fit", seconds / default)


def statistics(folder):
    ordered = study_rows()
    shuffled = ordered.sample(frac=1, random_state=0).assign(
        id=lambda d: "firm " + d["id"].astype(str)
    )
    for name, rows in (("sorted", ordered), ("shuffled, with text ids", shuffled)):
        print(f"Statistics of the study, {name}")
        works = (lambda r=rows: our_statistics(r), lambda r=rows: groupby_recipe(r, r is ordered))
        (ours, (exposure, jumps, _)), (theirs, expected) = (timed(work, 9) for work in works)
        report("panelmix", ours, peak(works[0]))
        report("groupby recipe", theirs, peak(works[1]))
        agree("exposures", exposure, expected[0].unstack(fill_value=0), 1e-9)
        agree("jumps", jumps, expected[1].unstack([1, 2], fill_value=0).sort_index(axis=1), 0)
        ratio("panelmix / recipe", ours / theirs)


def cav(folder):
    print("cav with exact entry, with standard errors")
    if not (peer := run_r("msm", folder / "cav.csv")):
        return
    rows = pd.read_csv(folder / "cav.csv")
    allowed = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]

    def work():
        panel = rows.mmjp(id="PTNUM", time="years", observation="snapshot", exact_entry=4)
        return with_errors(panel.fit(1, allowed=allowed))

    seconds, result = timed(work, 7)
    report("panelmix", seconds, peak(work))
    report("msm", peer[0], peer[2])
    agree("-2 log L", -2 * result.llf_conditional, peer[1], 1e-3)
    ratio("msm / panelmix", peer[0] / seconds)


def exponentials(folder):
    print("exp(Q t) for 5,000 distinct gaps, 4 states")
    rng = np.random.default_rng(0)
    rates = rng.uniform(0, 0.3, (4, 4)) * (1 - np.eye(4))
    q, gaps = rates - np.diag(rates.sum(axis=1)), rng.uniform(0.1, 5, 5_000)
    ours, found = timed(lambda: Exponentials(q[None], gaps[None], 1).value[0])
    theirs, expected = timed(lambda: expm(q * gaps[:, None, None]))
    report("panelmix", ours)
    report("scipy.linalg.expm on the stack", theirs)
    agree("matrices", found, expected, 1e-12)
    print(f"  => SciPy / panelmix: {theirs / ours:,.0f}")


def million(folder):
    process, found = designs.loan_book(), []
    for n in (100_000, 1_000_000):
        rows = process.simulate(n, 10, seed=0).drop(columns="regime")
        frame = rows.memory_usage(deep=True).sum() / MB
        print(f"{n:,} subjects, 18 states, {len(rows):,} rows, a frame of {frame:,.0f} MB")
        works = (lambda r=rows: with_errors(r.mmjp.fit(2)), lambda r=rows: groupby_recipe(r))
        (ours, result), (theirs, (exposure, jumps)) = (timed(work, 3) for work in works)
        found.append((ours, peak(works[0])))
        report("panelmix, default fit with standard errors", *found[-1])
        report("groupby recipe", theirs, peak(works[1]))
        pooled = jumps.groupby("state").sum() / exposure.groupby("state").sum()
        agree("Markov exit rates", rows.mmjp.fit(1).exit_rates[1][:17], pooled[:17], 1e-9)
        agree("exit rates and the truth", result.exit_rates, process.exit_rates, 30 / np.sqrt(n))
    ratio("panelmix / recipe", ours / theirs)
    ratio("extra memory / frame", found[1][1] / frame)
    ratio("time for ten times the subjects", found[1][0] / found[0][0])
    ratio("memory for ten times the subjects", found[1][1] / found[0][1])


def imports(folder):
    print("Imports, each in a new interpreter")
    seconds = {"pandas": [], "panelmix": []}
    # An installed package has its bytecode, so the first import may write it.
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}
    for _ in range(15):
        for name, found in seconds.items():
            code = f"from time import time; t = time(); import {name}; print(time() - t)"
            found.append(float(subprocess.check_output([sys.executable, "-c", code], env=settings)))
    for name, found in seconds.items():
        report(f"import {name}", np.median(found))
    ratio("panelmix / pandas", np.median(seconds["panelmix"]) / np.median(seconds["pandas"]))


def main():
    parts = {
        "study": study,
        "statistics": statistics,
        "cav": cav,
        "exponentials": exponentials,
        "million": million,
        "import": imports,
    }
    chosen = sys.argv[1:] or list(parts)
    if not set(chosen) <= set(parts):
        sys.exit(__doc__)
    versions = f"panelmix {pm.__version__}, pandas {pd.__version__}, NumPy {np.__version__}"
    print(f"{versions}, Python {platform.python_version()}, {os.cpu_count()} cores\n")
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen:
            parts[name](Path(folder))
            print(flush=True)


if __name__ == "__main__":
    main()
