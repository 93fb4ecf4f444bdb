"""Measure jaxpanel beside its peers and baselines, in one run: python benchmarks/speed.py [PART ...]

It needs Linux and an otherwise idle machine, and installs pydynpd and linearmodels under benchmarks/.peers.
"""

import argparse
import compileall
import platform

import fits
import jax
import release
import studies
import workloads

import jaxpanel


def main():
    def chosen(names):
        return [name for name in names if not options.only or name in options.only]

    parts = {
        "studies": lambda: studies.run(options.seconds, options.loops),
        "release": lambda: release.studies(
            options.commit, options.seconds, chosen(workloads.STUDIES | workloads.VARIANTS)
        ),
        "release-fits": lambda: release.fits(options.commit, chosen(workloads.FITS)),
        "floors": lambda: studies.floors(options.seconds),
        "script": fits.script,
        "peers": fits.against_peers,
        "scaling": fits.scaling,
        "command": fits.command,
        "bootstrap": fits.bootstrap,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seconds", type=float, default=2.0, help="about how long each of jaxpanel's studies runs")
    parser.add_argument("--loops", type=int, default=40, help="draws in each baseline's loop")
    parser.add_argument("--commit", default="2fbf212", help="the release to compare with")
    parser.add_argument("--only", nargs="*", metavar="NAME", help="the studies or fits to compare with it")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    # The peers have bytecode, as any installed package does. A checkout may not, and each timed process would pay.
    compileall.compile_dir(jaxpanel.__path__[0], quiet=1)
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {platform.machine()}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
