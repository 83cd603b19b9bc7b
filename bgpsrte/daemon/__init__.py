"""The plugin process: what it claims, what it logs, and how it starts and stops."""
