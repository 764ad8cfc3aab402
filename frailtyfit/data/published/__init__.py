"""Life tables in the layouts that their publishers choose.

One route serves them all. `sheets` gives grids of cells, `blocks` finds the parts that have an
age axis, `series` labels each run of numbers, `choosing` picks one population's, `schedule` turns
those into a constructor's arguments, and `checks` builds the table and compares it with the file.
"""
