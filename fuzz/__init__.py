"""Coverage-guided fuzzing of the package's parsers: `make fuzz`.

Each target is a module with `seeds()`, its valid inputs, and `check(data)`, which raises only at a bug.
"""
