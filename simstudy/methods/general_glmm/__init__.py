"""The methods of a mixed model with any family and any random terms. The steps are NumPy."""

from simstudy.methods.coefficients import BOOTSTRAP, coefficient_methods
from simstudy.methods.general_glmm import conformal, plug_in, recommended
from simstudy.methods.registry import ModelMethods
from simstudy.study import Parameter

_TESTS = coefficient_methods(256, 3e-4)

METHODS = ModelMethods(
    [
        recommended.METHOD,
        *plug_in.METHODS,
        conformal.METHOD,
        *(_TESTS[name] for name in ("wald", "between_within", "profile", "parametric_bootstrap")),
    ],
    plug_in.SHARED,
    {
        "bootstrap": BOOTSTRAP,
        "fitter": Parameter("laplace", "how it is fitted", choices=plug_in.FITTERS),
    },
)
