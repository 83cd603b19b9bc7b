"""The operational state as a YANG tree, built only as far as it is asked for."""
