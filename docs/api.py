"""`python docs/api.py` writes api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path
from typing import Any

import ssmjax
import ssmjax.plot

SECTIONS = {
    "tables": "Tables",
    "core": "The protocol, its verbs and predictions",
    "kernels": "Kernels",
    "models": "Models",
    "learning": "Learning",
    "particles": "Particle methods",
    "plot": "Plots, in ssmjax.plot",
}
# The methods that users call or override. Other members of a class are its own business.
METHODS = {
    "Model": "initial_state step output_shape input_size check check_new",
    "Prediction": "quantile cdf log_prob sample affine",
    "Kernel": "named __call__",
    "FilterResult": "ok",
    "OnlineGP": "paper current",
    "GPStateSpace": "learn with_draws predict_transition smooth",
    "SeasonalAutoregression": "learn",
    "Forecaster": "fit predict sample update backtest score summary components recent fitted_model save",
}


def signature(thing: Any) -> str:
    if not callable(thing) or inspect.isabstract(thing) or thing is ssmjax.Status:
        return ""
    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"=<[^>]*>|=Real\(\)", "=...", str(plain))


def entry(level: str, name: str, thing: Any) -> str:
    # Markdown would run an indented list of arguments into one paragraph.
    text = re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return f"{level} {name}\n\n`{name.split('.')[-1]}{signature(thing)}`\n\n{text}\n"


def page() -> str:
    things = {name: getattr(module, name) for module in (ssmjax, ssmjax.plot) for name in module.__all__}
    parts = ["# API\n\nEvery public name. `python docs/api.py` writes this page from the docstrings.\n"]
    for floor, title in SECTIONS.items():
        parts.append(f"## {title}\n")
        for name, thing in things.items():
            if thing.__module__.split(".")[1] == floor:
                parts.append(entry("###", name, thing))
                parts += [
                    entry("####", f"{name}.{each}", getattr(thing, each))
                    for each in METHODS.get(name, "").split()
                ]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
