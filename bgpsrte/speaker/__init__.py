"""The ExaBGP launcher, and the plugin's side of its process API."""
