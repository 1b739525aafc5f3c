"""What the user knows of a system: its functions, angles and forcing. Nothing here is collective."""
