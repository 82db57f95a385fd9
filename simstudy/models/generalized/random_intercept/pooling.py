"""A Poisson cluster as its total. Given that, its rows are multinomial whatever its effect."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from simstudy.models.generalized.random_intercept.arrays import Arrays
from simstudy.models.generalized.random_intercept.modes import Clusters, Rows
from simstudy.numerics.lanes import cross_product
from simstudy.numerics.special import log


class Pooled(NamedTuple):
    model: Arrays
    log_mean: Clusters  # of the total, at an effect of zero
    share: Rows  # of that mean
    centre: Float[Array, "m p lanes"]  # the mean of x, by those shares
    within: Float[Array, "rows p lanes"]  # x less that

    def information(self, totals: Clusters) -> Float[Array, "p p lanes"]:
        """What the split of these totals over the rows says about beta."""
        expected = self.share * self.model.to_rows(totals)
        return cross_product(self.within * expected[:, None], self.within)


def pool_poisson(model: Arrays, fixed: Rows) -> Pooled:
    mean, x = model.sizes * model.family.link.inverse(fixed) + 1e-300, model.x[..., None]
    cluster_mean = model.by_cluster(mean) + 1e-300  # one that pads the design may have no row
    share = mean / model.to_rows(cluster_mean)
    centre = model.by_cluster(x * share[:, None])
    return Pooled(model, log(cluster_mean), share, centre, x - model.to_rows(centre))
