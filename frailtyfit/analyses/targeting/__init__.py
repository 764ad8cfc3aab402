"""Where saving lives adds the most years: the elasticities of Vaupel and Yashin (1987).

Each measure takes a fixed model, a `LifeTable`, a `Fit` or a `Posterior`, and returns a table in
which the approximate gain, ``delta * elasticity * life_years``, stands beside the exact one.
"""

from frailtyfit.analyses.targeting.elasticities import entropy
from frailtyfit.analyses.targeting.ranking import rank
from frailtyfit.analyses.targeting.rescues import second_chance
from frailtyfit.analyses.targeting.shrinking import shrink_groups
from frailtyfit.analyses.targeting.trials import individual_ratio

__all__ = ["entropy", "individual_ratio", "rank", "second_chance", "shrink_groups"]
