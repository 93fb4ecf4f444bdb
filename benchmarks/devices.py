"""Run one study on a GPU and on the CPU, and compare their estimates and speed: python benchmarks/devices.py"""

import argparse
import sys

import jax
from harness import seconds
from studies import study

import jaxpanel as jp


def measure(label, replications, **options):
    first = seconds(lambda: study("FIVU", replications, **options))
    studies = []
    steady = seconds(lambda: studies.append(study("FIVU", replications, **options)))
    print(f"{label}: {1000 * steady / replications:.3f} ms a replication, after {first - steady:.0f} s of compiling")
    return studies[0].estimates, steady


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4096)
    parser.add_argument("--device", default="gpu", help="cpu, with --batch-size, runs the batched path without a GPU")
    parser.add_argument("--batch-size", type=int, help="on that device; by default, what half its memory allows")
    options = parser.parse_args()

    label = f"{options.device}, batched"
    try:
        batched, its_time = measure(label, options.replications, device=options.device, batch_size=options.batch_size)
    except jp.OptionError as error:
        sys.exit(str(error))
    plain, cpu_time = measure("cpu", options.replications, device="cpu")
    close = (batched["estimate"] - plain["estimate"]).abs() < 1e-3 * plain["std_error"]
    same, kind = close.groupby(plain["replication"]).all(), jax.devices(options.device)[0].device_kind
    print(f"jax {jax.__version__}, batched on {kind}: {cpu_time / its_time:.2f} times as fast")
    print(f"Same estimates, to 0.1% of a standard error, in {same.sum():,} of {len(same):,} draws")


if __name__ == "__main__":
    main()
