"""What a mixed study says about itself, in its summary and its report."""

from collections.abc import Iterable, Mapping
from typing import Any

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.simulate import Simulator


def description(simulator: Simulator, analyses: Mapping[str, ModelSpec]) -> str:
    """The models and the true values, in which a parameter stands by its name."""
    fitted = [f"{prefix[:-1]} fits {_model(x)}" for prefix, x in analyses.items() if prefix]
    given = dict(vars(simulator.truth))
    given |= given.pop("dispersion") | {"missing": simulator.missing}
    values = [f"{name} = {_value(x)}" for name, x in given.items() if x not in (None, {}, "normal")]
    return (
        f"Data come from {_model(simulator.model)}, with {'; '.join(values)}. "
        f"{'The analysis ' + '; '.join(fitted) if fitted else 'The same model is fitted'}"
    )


def note(truth: ModelSpec, analyses: Mapping[str, ModelSpec], designs: Iterable[Design]) -> str:
    """What a reader could misread: the formulas' remarks, and coefficients on another scale."""
    remarks = dict.fromkeys(remark for design in designs for remark in design.remarks)
    return " ".join(filter(None, [*remarks, _on_other_scales(truth, analyses)]))


def _on_other_scales(truth: ModelSpec, analyses: Mapping[str, ModelSpec]) -> str:
    names = [
        prefix[:-1]
        for prefix, model in analyses.items()
        if (model.response, model.distribution.link) != (truth.response, truth.distribution.link)
    ]
    return (
        f"The coefficients of {listing(names)} are on another scale than the true ones, since the "
        "link or the response differs. Read their power and type I error, and not their coverage "
        "or bias."
    ) * bool(names)


def _model(model: ModelSpec) -> str:
    family = model.distribution
    zeros = f", zero inflation {model.zero_inflation}" * bool(model.zero_inflation)
    return f"{model.formula} ({family.name}, {family.link.name} link{zeros})"


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{name}: {_value(item)}' for name, item in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if callable(value):
        return "a function of the data"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
