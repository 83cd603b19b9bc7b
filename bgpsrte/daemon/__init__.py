"""The running headend: the engine joined to ExaBGP, the kernel, a clock and the state directory."""
