"""System identification: a magneto-rheological damper, and five small sets with one input and one output."""

import numpy as np
from scipy.io import loadmat

from benchmarks.downloads import fetch, github

_DAMPER = github(
    "RomanFoell/DRGP-VSS",
    "457f35ffd321cdfe9359d1df707fde9a32041c9c",
    "matlab/data_raw/damper.mat",
    "970ffea9261c05fb738ad66f14628260e817f3de11c38d3c3867dc55c4791cd1",
)
_FILES = {
    "actuator": ("actuator.mat", "35d1f95176afd856eb4fe0e2f87e3dff39657db8e6fcf7c531078c8f4eb571e4"),
    "ballbeam": ("ballbeam.dat", "e9c48a4f7474953969d4950b4ef72558084b1995f776792ac0cbc80550e6ff42"),
    "drive": ("drive.mat", "47d0825678d854d8a1bbcfb0ad1188026b853f69beb2067ea00cfd88d13dc4ca"),
    "dryer": ("dryer.dat", "adcb2f5a1d9e174d08dd49f7f037626745b5e69cbda0bc1e8dca2a7c687d4538"),
    "gas furnace": ("gas_furnace.csv", "ce46e11490a11ac254a959d42d5858f66b3c8013a1b667e553b3d890c67e4d43"),
}
_VARIABLES = {"actuator": ("u", "p"), "drive": ("u1", "z1")}
NAMES = tuple(_FILES)


def load_damper() -> tuple[np.ndarray, np.ndarray]:
    """Velocity and force at 3,499 steps (Wang, Sano, Chen and Huang 2009)."""
    contents = loadmat(fetch(_DAMPER))
    return contents["X"].ravel().astype(float), contents["y"].ravel().astype(float)


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The input and the output of one of `NAMES`."""
    file, sha256 = _FILES[name]
    commit = "be679607d3457a1038a2fe39b36b816ea380ea39"
    path = fetch(github("zhenwendai/RGP", commit, f"datasets/system_identification/{file}", sha256))
    if name in _VARIABLES:
        x, y = (loadmat(path)[variable].ravel().astype(float) for variable in _VARIABLES[name])
    else:
        x, y = (np.loadtxt(path, delimiter=",", skiprows=1) if file.endswith(".csv") else np.loadtxt(path)).T
    return x, y
