"""From a problem and a guess to the torus that is wanted. Everything here is collective."""
