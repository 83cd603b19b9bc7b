"""An SR Policy headend for Linux. The command line and the YANG trees are its public surface."""

__version__ = "0.1.0"
