"""Configuration: from a file or a tree, through libyang, to the values of the engine."""
