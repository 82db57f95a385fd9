"""The distributions of a response, given its linear predictor. Each has a file of its own."""

from simstudy.errors import SimstudyError, unknown
from simstudy.families.beta import Beta
from simstudy.families.betabinomial import BetaBinomial
from simstudy.families.binomial import Binomial
from simstudy.families.counts import CountFamily
from simstudy.families.family import Family
from simstudy.families.gamma import Gamma
from simstudy.families.gaussian import Gaussian, KnownVariance
from simstudy.families.negbin import NegativeBinomial
from simstudy.families.negbin1 import LinearNegativeBinomial
from simstudy.families.ordinal import Ordinal
from simstudy.families.poisson import Poisson
from simstudy.families.zeros import Hurdle, ZeroInflated

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (
        Gaussian,
        Poisson,
        NegativeBinomial,
        LinearNegativeBinomial,
        Binomial,
        BetaBinomial,
        Gamma,
        Beta,
        Ordinal,
    )
}


def with_known_variances(family: Family, variances: object, weights: object) -> Family:
    """The family itself, where the keyword `variances` is None."""
    if variances is None:
        return family
    if not isinstance(variances, str):
        raise SimstudyError(f"variances is a column's name, not a {type(variances).__name__}.")
    if not family.linear:
        raise SimstudyError(f"variances is for the gaussian family, not {family.name}.")
    if weights is not None:
        raise SimstudyError("Give variances or weights, not both: known variances set the weights.")
    return KnownVariance(family.link)


def family_named(
    name: object,
    link: object = None,
    *,
    zero_inflated: bool = False,
    hurdle: bool = False,
    categories: object = None,
) -> Family:
    """With its first link, unless another is named."""
    plain = str(name).strip().lower().removesuffix("()")
    if plain not in FAMILIES:
        for kind in FAMILIES.values():
            if plain in kind.names_elsewhere:
                raise SimstudyError(f"Unknown family '{name}'. The {kind.title} is '{kind.name}'.")
        advice = " Give the family's name alone; the link is an argument of its own."
        raise SimstudyError(unknown("family", name, FAMILIES) + advice * ("(" in plain))
    kind = FAMILIES[plain]
    links = {each.name: each for each in kind.links}
    chosen = kind.links[0].name if link is None else str(link).strip().lower()
    if chosen not in links:
        raise SimstudyError(unknown(f"link for the family {plain}", link, links))
    family = kind(links[chosen])
    if categories is not None:
        if not isinstance(family, Ordinal):
            raise SimstudyError(f"categories is for the family ordinal, not {family.name}.")
        family = family.of_categories(categories)
    if zero_inflated and hurdle:
        raise SimstudyError("Give hurdle or zero_inflation, not both: a hurdle has all the zeros.")
    if not (zero_inflated or hurdle):
        return family
    wrapper = Hurdle if hurdle else ZeroInflated
    if not isinstance(family, CountFamily):
        raise SimstudyError(f"{wrapper.keyword} is for counts, not the family {family.name}.")
    return wrapper(family.link, family)
