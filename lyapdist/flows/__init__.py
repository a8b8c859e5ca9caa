"""The four built-in flows, and how they are simulated."""
