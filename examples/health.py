"""Self-rated health in NHANES 2017-2018: BORPS at five quantiles, its bootstrap, and a figure."""

import sys
import time
from pathlib import Path

import borps

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def main(folder: Path) -> None:
    """Print the tables, and write the slopes and the figure to a folder."""
    started = time.perf_counter()
    model = borps.Model.from_formula("health ~ bmi + income + age + sex", borps.datasets.health())
    fit = model.fit(QUANTILES, rng=0)
    print(fit)

    print("\nThe same slopes, with intervals from a bootstrap on every core:\n")
    bootstrap = fit.bootstrap(rng=0)
    print(bootstrap)

    folder.mkdir(parents=True, exist_ok=True)
    fit.summary().to_csv(folder / "health.csv")
    fit.plot(compare=bootstrap).savefig(folder / "health.png", dpi=120)
    print(
        f"\nWrote {folder / 'health.csv'} and {folder / 'health.png'} in "
        f"{time.perf_counter() - started:.0f} s, on the {borps.build_info()['cpu']} build."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"))
