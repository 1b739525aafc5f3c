"""The linear solve of a step: GMRES, from PETSc if it is installed and from SciPy if not."""
