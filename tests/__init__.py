"""The tests mirror the package. ``samples`` holds a file of each stored format."""

from pathlib import Path

SAMPLES = Path(__file__).parent / "samples"
