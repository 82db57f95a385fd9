"""The effects and the errors in section 4 of Jiang and Zhang (2002)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from simstudy.families.effects import DISTRIBUTIONS

Draws = Float[np.ndarray, "sets n"]
Sampler = Callable[[Draws, Draws], Draws]

CASES = {
    1: ("normal", "normal"),
    2: ("t3", "t3"),
    3: ("lognormal", "logistic"),
    4: ("mixture", "double_exponential"),
}


def samplers(case: int, effects: str | None, errors: str | None) -> tuple[Sampler, Sampler]:
    """Those of `case`, where no other is named. They keep their own scale, as in the paper."""
    of_effects, of_errors = effects or CASES[case][0], errors or CASES[case][1]
    return DISTRIBUTIONS[of_effects].from_uniforms, DISTRIBUTIONS[of_errors].from_uniforms
