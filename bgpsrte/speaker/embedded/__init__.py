"""Every use of ExaBGP's internals: subclasses and registry entries, made in memory at start."""
