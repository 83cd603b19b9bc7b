"""BGP bytes to frozen values and back. Imports nothing else of the project."""
