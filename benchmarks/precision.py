"""`python -m benchmarks.precision`: the engine's error in float64 and float32, against dense least squares.

Each model has a diffuse level, trend, season and two inputs. The series has 900 points, with gaps.
"""

import argparse
from itertools import product

import jax
import numpy as np

import ssmjax as sj
from benchmarks.timing import describe_machine, print_header, print_row
from tests.models.random_processes import kernel_of, seasonal_case
from tests.oracles.structural import Solution

SEASONS = [(4, 2), (12, 2), (365.25, 2), (12, 6), (90, 6), (365.25, 6), (52.18, 24), (365.25, 24)]


def errors(period: float, harmonics: int) -> list[str]:
    terms, t, y, x = seasonal_case(period, harmonics)
    # Between the steps, data says nothing of a harmonic at the Nyquist frequency.
    between = 450.0 if period == 2 * harmonics else 450.5
    t_new = np.array([-5.0, 0.0, 10.0, 215.0, between, 899.0, 930.0])
    exact = Solution(terms, 1.0, t, y, x, t_new, x[: len(t_new)])
    mean, covariance = exact.posterior()
    variance, cells = np.diag(covariance), []
    for x64, parallel in product((True, False), (False, True)):
        with jax.enable_x64(x64):
            model = sj.GaussianProcess(kernel_of(terms), 1.0, parallel=parallel)
            found = [abs(float(sj.log_likelihood(model, t, y, x)) - exact.log_likelihood)]
            if not parallel:
                signal = sj.predict(model, t, y, t_new, x=x, x_new=x[: len(t_new)], latent=True)
                found.append((np.abs(np.asarray(signal.mean) - mean) / np.sqrt(variance)).max())
                found.append(np.abs(np.asarray(signal.variance) / variance - 1).max())
        cells.append(" / ".join(f"{each:.0e}".replace("e-0", "e-") for each in found))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.precision", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first row")
    seasons = SEASONS[: 1 if parser.parse_args().quick else None]
    print(describe_machine())
    print("Log likelihood, in nats / mean, in standard deviations / variance, relatively\n")
    print_header("Period", "Harmonics", "float64", "float64, parallel", "float32", "float32, parallel")
    for period, harmonics in seasons:
        print_row(period, harmonics, *errors(period, harmonics))


if __name__ == "__main__":
    main()
