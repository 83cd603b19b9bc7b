"""Linux, and a dry run, behind one interface."""
