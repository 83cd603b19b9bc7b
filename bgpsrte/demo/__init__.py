"""The quick start: a controller and a headend on this machine."""
