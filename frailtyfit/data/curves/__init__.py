"""People's times, rebuilt from a published Kaplan-Meier curve and its numbers at risk.

`points` turns a digitiser's output into a falling curve, `leavers` finds events and censorings
that redraw it, `agreement` judges them, and `arms` does all that for each curve in a table.
"""
