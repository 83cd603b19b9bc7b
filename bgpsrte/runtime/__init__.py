"""The engine joined to ExaBGP, a data plane, a clock and the state directory."""
