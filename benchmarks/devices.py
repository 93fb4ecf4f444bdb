"""Count the serial work of a study's program for CUDA, which needs no GPU: python benchmarks/devices.py

With an NVIDIA GPU, or with --device cpu, it then runs that program, and compares its estimates and speed with a CPU's.
"""

import argparse
import sys

import jax
import numpy as np
from counting import study_work
from harness import header, row, seconds
from studies import STUDIES, study

import jaxpanel as jp
from jaxpanel.engine.mapping import Lanes, map_rows
from jaxpanel.montecarlo.cells import set_up_cells
from jaxpanel.solvers.lanes import as_accelerator


def serial_work(name, draws):
    """Print what one batch of draws needs, beside the solver steps of the slowest of them alone."""
    design, estimator = STUDIES[name]
    job = set_up_cells(design, None, {name: estimator}, {}, seed=0)[0].job
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        alone = study_work(job, Lanes(1, 1))
        steps = [alone(draw)["steps"] for draw in range(draws)]
        with as_accelerator(True):
            export = jax.export.export(jax.jit(map_rows, static_argnums=0), platforms=["cuda"])
            module = "".join(export(*call).mlir_module() for call in job.programs(Lanes(draws, draws)))
            assert "@lapack" not in module
            assert "callback" not in module
            batch = study_work(job, Lanes(draws, draws))(0)
    serial = (f"{batch['steps']:,}", f"{batch['steps'] / max(steps):.2f}", f"{batch['tests']:,}")
    row(name, f"{np.mean(steps):.0f}", max(steps), *serial, f"{batch['unfused']:,} to {batch['operations']:,}")


def measure(label, replications, **options):
    first = seconds(lambda: study("FIVU", replications, **options))
    studies = []
    steady = seconds(lambda: studies.append(study("FIVU", replications, **options)))
    print(f"{label}: {1000 * steady / replications:.3f} ms a replication, after {first - steady:.0f} s of compiling")
    return studies[0].estimates, steady


def compare(device, replications, batch_size):
    try:
        with as_accelerator(True):
            batched, its_time = measure(f"{device}, batched", replications, device=device, batch_size=batch_size)
    except jp.OptionError as error:
        sys.exit(str(error))
    plain, cpu_time = measure("cpu", replications, device="cpu")
    close = (batched["estimate"] - plain["estimate"]).abs() < 1e-3 * plain["std_error"]
    same, kind = close.groupby(plain["replication"]).all(), jax.devices(device)[0].device_kind
    print(f"jax {jax.__version__}, batched on {kind}: {cpu_time / its_time:.2f} times as fast")
    print(f"Same estimates, to 0.1% of a standard error, in {same.sum():,} of {len(same):,} draws")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="*", default=["FIVU"], choices=list(STUDIES), help="those to count")
    parser.add_argument("--draws", type=int, default=1024, help="in the batch that is counted")
    parser.add_argument("--device", help="gpu by default, if there is one; cpu runs the GPU's program on the CPU")
    parser.add_argument("--replications", type=int, default=4096, help="in the comparison")
    parser.add_argument("--batch-size", type=int, help="on that device; by default, what half its memory allows")
    options = parser.parse_args()

    header("study", "mean steps", "slowest draw", "serial steps", "ratio", "loop tests", "kernels")
    for name in options.studies:
        serial_work(name, options.draws)
    if device := options.device or (jax.default_backend() == "gpu" and "gpu"):
        compare(device, options.replications, options.batch_size)


if __name__ == "__main__":
    main()
