"""`noma-opt matlab-path`: where MATLAB and Octave find `noma_solve.m`."""

from pathlib import Path


def matlab_path() -> None:
    """Print the folder that holds noma_solve.m, for addpath in MATLAB or Octave."""
    print(Path(__file__).resolve().parents[1] / "matlab")
