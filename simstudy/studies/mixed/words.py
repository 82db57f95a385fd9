"""What a mixed study says about itself, in its summary and its report."""

from collections.abc import Mapping, Sequence

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.estimands.vocabulary import Estimand, cell_text, named
from simstudy.models.choice import model_for
from simstudy.studies.mixed.assumptions import assumptions, model_text
from simstudy.studies.mixed.marginal import is_averaged
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.outline import counts, outline
from simstudy.studies.mixed.simulate import Simulator
from simstudy.studies.mixed.values import Values
from simstudy.study import Wording

_FITTERS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "gee": "generalised estimating equations",
    "laplace": "maximum likelihood with Laplace's approximation",
    "quadrature": "maximum likelihood with adaptive quadrature",
}


def description(
    simulator: Simulator, template: Design, analyses: Mapping[str, ModelSpec], values: Values
) -> str:
    """The models and the true values, in which a parameter stands by its name."""
    fitted = [f"{prefix[:-1]} fits {_fitted(x)}" for prefix, x in analyses.items() if prefix]
    analysis = f"The analysis {'; '.join(fitted)}" if fitted else "The same model is fitted"
    claims = f". {_claims(simulator.estimands)}" if simulator.estimands is not None else ""
    return f"{assumptions(simulator, template, values, by_name=True)} {analysis}{claims}"


def _claims(estimands: object) -> str:
    """As they were given, since a margin may be a parameter."""
    tested = []
    for name, keys in named(estimands).items():
        given = [f"{key} {keys[key]}" for key in ("null", "alternative") if key in keys]
        if given:
            tested.append(f"{name} is tested with the {' and the '.join(given)}. ")
    return "".join(tested) + f"{'Any other' if tested else 'Each'} test is two-sided, of no effect"


def wording(
    simulator: Simulator, analyses: Mapping[str, ModelSpec], values: Values, method: str
) -> Wording:
    """For a plan's paragraph. It cannot know what a user's own method fits."""
    sample = simulator.sample(values)
    template = simulator.model.template(sample, simulator.pilot)
    analysis = ""
    if model := analyses.get("".join(method.rpartition(".")[:2])):
        fitted = model_for(model.template(sample, simulator.pilot))
        same = _fitted(model) == _fitted(simulator.model)
        what = "the same model" if same else f"the model {_fitted(model)}"
        fitter = fitted.fitter_named(model.method)
        analysis = f"The analysis fits {what}, by {_FITTERS.get(fitter, fitter)}."
    return Wording(
        assumptions(simulator, template, values, by_name=False),
        analysis,
        counts(simulator, values),
        outline(simulator, values, beside_truth=True),
    )


def note(
    truth: ModelSpec,
    analyses: Mapping[str, ModelSpec],
    designs: Sequence[Design],
    estimands: Sequence[Estimand],
) -> str:
    """What a reader could misread: the formulas' remarks, and coefficients on another scale.

    The true model's design comes first.
    """
    remarks = dict.fromkeys(remark for design in designs for remark in design.remarks)
    if estimands and all(x.population or x.kind in ("term", "all", "any") for x in estimands):
        # These mean the same under any link.
        analyses = {name: x for name, x in analyses.items() if x.response != truth.response}
    averaged = [prefix for prefix, x in analyses.items() if is_averaged(truth, x, designs[0])]
    others = {prefix: x for prefix, x in analyses.items() if prefix not in averaged}
    if averaged:
        names = listing(prefix[:-1] or "the GEE" for prefix in averaged)
        remarks[
            f"The coefficients of {names} are scored against the population-averaged truth. On the "
            "true link, cluster_means and permutation keep the truth within a cluster."
        ] = None
    return " ".join(filter(None, [*remarks, _on_other_scales(truth, others)]))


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


def _fitted(model: ModelSpec) -> str:
    clusters = f", with clusters {model.cluster}" if model.cluster else ""
    working = f" and the working correlation {model.working}" if model.working else ""
    rows = f", on the rows with {cell_text(model.subset)}" if model.subset else ""
    return model_text(model) + clusters + working + rows
