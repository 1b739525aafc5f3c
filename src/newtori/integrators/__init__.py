"""Steps in time, and the crossing of a section. No system is known here by name."""
