import sys

import numpy as np

import ssmjax as sj
from ssmjax.tables.recipes import MODEL_NAMES, find_recipe
from ssmjax.tables.saving import FORMAT
from tests.tables.saved import FOLDER, forecast, table

for name in sys.argv[1:] or (*MODEL_NAMES, "naive"):
    path = FOLDER / f"{name}-{FORMAT}.ssmjax"
    if path.with_suffix(".csv").exists():
        continue
    # One value is too few for any model, which leaves the fallback.
    model, rows = ("gp", table()[38:40].assign(y=[20.0, np.nan])) if name == "naive" else (name, table()[:40])
    inputs = None if find_recipe(model).inputs == "unused" else "price"
    forecaster = sj.Forecaster(model, inputs=inputs).fit(rows)
    forecaster.save(path)
    forecast(forecaster).to_csv(path.with_suffix(".csv"), index=False)
    print(f"{path.name}: {path.stat().st_size:,} bytes, {forecaster.summary()['model'][0]}")
