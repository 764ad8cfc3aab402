"""Reading what a call asks to be done to the hazards of whole groups."""

from dataclasses import dataclass, replace
from typing import Self

from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.clock import AttainedAge
from frailtyfit.projection.interventions import Intervention, population_waning
from frailtyfit.projection.request import Projection, Request
from frailtyfit.projection.survival.adjusted import Adjustments, adjusted_projection
from frailtyfit.projection.survival.general_population import (
    background_model,
    general_population,
    in_years_unless_stated,
)
from frailtyfit.projection.survival.personal_rule import differs_by_person
from frailtyfit.projection.survival.pooled_hazards import ModelHazards
from frailtyfit.projection.treatment_arms import arms

CONVERGING = (
    "Waning acts on the ratio of the two groups' hazards, so these meet whatever the survivors' "
    "hidden frailty or cure."
)


@dataclass(frozen=True)
class Adjusting:
    """A call's `Adjustments`, with what is left of the call without them.

    Attributes:
        sources: The draws, on a clock whose unit is known if the background needs one.
    """

    adjustments: Adjustments
    sources: list[Draws]
    intervention: Intervention
    notes: list[str]
    cautions: list[Warning]

    @classmethod
    def of(cls, sources: list[Draws], intervention: Intervention, request: Request) -> Self | None:
        """None if the call adjusts nothing."""
        waning, known = population_waning(intervention), background_model(request.options)
        if waning is None and known is None:
            return None
        for model in (x.leading.model for x in sources):
            if not isinstance(model, SurvivalModel):
                raise InputError(
                    "A forecast's background, and waning of the population's hazard, are for "
                    f"Frailty and Mixture. Under a {type(model).__name__}, let each person's "
                    "effect wane, and make other deaths one of the causes."
                )
        if request.options.get("initial_period") is not None:
            raise InputError("This forecast has no simple scenario, so leave out initial_period.")
        adjustments, notes, cautions = Adjustments(), [], []
        if known is not None:
            stated = [in_years_unless_stated(x, known) for x in sources]
            sources = [draws for draws, _ in stated]
            matched = general_population(known, sources, request, sources[0].time_unit)
            adjustments, cautions = Adjustments(matched), matched.cautions
            notes = [*stated[0][1], *matched.notes]
        if waning is not None:
            intervention, start = waning.of, request.from_age
            if start is None:
                start = Structure(sources[0].leading.model).begins
            begun = [effect.start for arm in arms(intervention, start) for effect in arm.effects]
            adjustments = replace(adjustments, fade=waning._fade, begins=min(begun, default=start))
            notes.append(CONVERGING)
        if known is not None:
            cautions = [*cautions, *differs_by_person(adjustments, sources, intervention, request)]
        return cls(adjustments, sources, intervention, notes, cautions)

    @property
    def attained(self) -> AttainedAge | None:
        """Where the people's ages come from, if the background names them."""
        background = self.adjustments.background
        return None if background is None else background.attained

    def project(self, draws: Draws, intervention: Intervention, request: Request) -> Projection:
        """The forecast of one model, as a family's solver gives it."""
        hazards = ModelHazards(draws, intervention, request)
        projection = adjusted_projection(hazards, self.adjustments, request)
        return replace(projection, notes=hazards.notes, cautions=hazards.cautions)
