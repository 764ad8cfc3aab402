"""Formulas recorded once, and replayed with their gradient at the speed of compiled code.

`recording` is a namespace that notes each operation, `adjoints` adds those that give the gradient,
`program` lays them out in memory, and `machine` runs them. Only the machine is ever compiled, so
a new model, a user's own formula or new data cost no compiling.
"""
