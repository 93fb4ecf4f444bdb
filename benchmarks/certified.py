"""How many of NIST's nonlinear regressions the default solver gets to six digits: python benchmarks/certified.py"""

import sys
import warnings
from pathlib import Path

import jaxpanel as jp

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests import nist


def main():
    warnings.simplefilter("ignore", jp.ConvergenceWarning)  # counted below
    for form in nist.FORMS:
        runs = {(name, start): nist.fit(name, form, start) for name in nist.PROBLEMS for start in (0, 1)}
        wrong = [run for run, result in runs.items() if not nist.error(run[0], result) < 1e-6]
        print(f"{form}: {len(runs) - len(wrong)} of {len(runs)}", flush=True)
        print("  wrong, and said to have converged:", [run for run in wrong if runs[run].converged])
        print("  not converged:", [run for run, result in runs.items() if not result.converged], flush=True)


if __name__ == "__main__":
    main()
