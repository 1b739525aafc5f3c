"""Following a torus as one quantity varies: prediction, step control and endings."""
