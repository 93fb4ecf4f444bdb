"""Compare a study's peak memory at 10,000 and 100,000 replications, on Linux: python benchmarks/memory.py"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from harness import peak_megabytes

import jaxpanel as jp


def measure(replications):
    """Return the peak of this process, and the size of the study's tables."""
    model = jp.DifferenceGMM("y ~ L(y) + x", max_lags=2)
    study = jp.monte_carlo(jp.designs.Hayakawa(), model, replications=replications, progress=False)
    tables = sum(table.memory_usage().sum() for table in (study.estimates, study.diagnostics))
    return peak_megabytes(), tables / 2**20


def main():
    peaks = []
    for replications in (10_000, 100_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peak, tables = fresh.submit(measure, replications).result()
        peaks.append(peak - tables)
        print(f"{replications:7,} replications: a peak of {peak:.0f} MB, of which the tables are {tables:.0f}")
    print(f"Ratio, the tables aside: {peaks[1] / peaks[0]:.2f}")


if __name__ == "__main__":
    main()
