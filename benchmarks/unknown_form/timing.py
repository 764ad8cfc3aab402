"""The CPU time of the default average and its forecast, for 2,000 people."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import frailtyfit as ff
from benchmarks.unknown_form.designs import END, RATIO, REPORTED, Design

PEOPLE, COHORTS = 2000, 3

Case = tuple[ff.Average, ff.Cohort]


def seconds(average: ff.Average, cohort: ff.Cohort) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.process_time()
        ff.assess(ff.fit(average, cohort), ff.HazardRatio(RATIO), horizon=END)
        return time.process_time() - began


def of_designs(designs: list[Design]) -> Iterator[Case]:
    for design in designs:
        for replicate in range(COHORTS):
            yield ff.Average(formula=design.formula), design.cohort(replicate)


def with_background(design: Design) -> Iterator[Case]:
    ages = np.arange(111)
    background = ff.LifeTable(ages, rates=1e-5 * np.exp(0.09 * ages))
    average = ff.Average(formula=design.formula, background=background, background_age="years")
    for replicate in range(COHORTS):
        years = np.random.default_rng(replicate).integers(40, 71, PEOPLE)
        table = design.table(replicate).assign(years=years)
        yield average, ff.Cohort(table, time="time", event="event")


def measure() -> pd.DataFrame:
    large = [x for x in REPORTED if x.people == PEOPLE]
    alone = [x for x in large if x.cluster == 1 and not x.entry]
    shared = [x for x in large if x.cluster > 1]
    cases = {
        "No clusters": of_designs(alone),
        "Clusters of 4 or 5": of_designs(shared),
        "Ten clusters of 200": of_designs([replace(shared[0], cluster=200)]),
        "Late entry": of_designs([x for x in large if x.entry]),
        "A life table in the background": with_background(alone[0]),
    }
    seconds(*next(of_designs(shared)))  # loads the modules
    rows = []
    for name, own in cases.items():
        times = np.array([seconds(*case) for case in own])
        rows.append(
            {
                "Cohort": name,
                "Cohorts": len(times),
                "Median": f"{np.median(times):.1f} s",
                "Worst": f"{times.max():.1f} s",
            }
        )
    return pd.DataFrame(rows)
