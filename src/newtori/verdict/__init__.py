"""Whether an iterate is a torus, and the evidence. `judge.judge` alone says "converged"."""
