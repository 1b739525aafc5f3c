"""The invariance equations, their unknowns and their linearization. Only this package knows a map from a flow."""
