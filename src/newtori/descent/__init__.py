"""Newton descent and refinement, which make iterates and judge none."""
