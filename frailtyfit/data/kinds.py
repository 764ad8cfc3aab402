"""The kinds of data that a model is fitted to."""

from typing import TypeAlias

from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.data.transitions import Transitions

DataSet: TypeAlias = Cohort | Panel | Transitions
