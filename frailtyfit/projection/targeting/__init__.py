"""Where saving lives adds the most years: the elasticities of Vaupel and Yashin (1987).

Each measure takes a fixed model, a `LifeTable`, a `Fit` or a `Posterior`, and returns a table in
which the approximate gain, ``delta * elasticity * life_years``, stands beside the exact one.
"""

from frailtyfit.projection.targeting.cuts import entropy
from frailtyfit.projection.targeting.ranking import rank
from frailtyfit.projection.targeting.rescues import second_chance
from frailtyfit.projection.targeting.shrinking import shrink_groups
from frailtyfit.projection.targeting.trials import individual_ratio

__all__ = ["entropy", "individual_ratio", "rank", "second_chance", "shrink_groups"]
