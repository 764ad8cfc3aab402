"""Files and frames in; checked Cohort, Panel and LifeTable out."""
